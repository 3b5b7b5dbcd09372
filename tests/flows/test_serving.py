"""Schedules, the watcher and events, on a real Prefect server."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import httpx
import psutil
import pytest

import steelyard
from steelyard.flows import monthly_flow
from steelyard.production.arrivals import newly_revised
from steelyard.schemas.schedule import ScheduleSettings
from steelyard.store.catalog import Store

from support import RAKING, make_controls, make_sample
from workbench import write_survey

LAST_MONTH = ScheduleSettings().cycle_at(datetime.now(UTC))


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(1)
    return found


def test_the_cycle_is_the_month_before_the_scheduled_date_in_its_time_zone():
    moment = datetime(2026, 12, 31, 20, tzinfo=UTC)
    assert ScheduleSettings().cycle_at(moment) == "2026-11"
    assert ScheduleSettings(timezone="Pacific/Auckland").cycle_at(moment) == "2026-12"
    assert ScheduleSettings(lag_months=12).cycle_at(moment) == "2025-12"


def test_late_inputs_are_retried_and_bad_data_is_not(bench, monkeypatch):
    monkeypatch.setattr("steelyard.production.arrivals.QUIET", 0.01)
    sample = make_sample()
    bench.write(sample, cycles=["early"], schedule={"retries": 200, "retry_minutes": 0.005})
    arrival = threading.Timer(1.5, (bench.folder / "early").rename, [bench.folder / LAST_MONTH])
    arrival.start()
    assert monthly_flow("survey.yaml").run == f"{LAST_MONTH}.r1"
    bench.write(sample.assign(base_weight=-1), bench.controls, cycles=[LAST_MONTH])
    with pytest.raises(steelyard.SteelyardError):
        monthly_flow("survey.yaml")  # A retry would now take an hour.


def test_serve_fires_the_schedule_revises_once_and_stops_on_interrupt(tmp_path):
    schedule = {"cron": "* * * * *", "watch_seconds": 20}
    sample, _ = write_survey(tmp_path, cycles=[LAST_MONTH], steps=[RAKING], schedule=schedule)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_")}
    store = Store(tmp_path / "store")
    with (tmp_path / "log").open("w") as log:
        serving = subprocess.Popen(
            [sys.executable, "-m", "steelyard", "serve", "--port", "0", "--json"],
            cwd=tmp_path,
            env=environment | {"PREFECT_HOME": str(tmp_path / "home")},
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        )
    try:
        address = json.loads("".join(iter(serving.stdout.readline, "}\n")) + "}")["api_url"]
        api = httpx.Client(base_url=address, trust_env=False, timeout=60)
        assert wait_for(store.runs)[0]["run"] == f"{LAST_MONTH}.r1"
        # From here on only the watcher may notice the controls.
        monthly = api.get("/deployments/name/steelyard-monthly/test").json()
        api.post(f"/deployments/{monthly['id']}/pause_deployment").raise_for_status()

        def states(flow):
            chosen = {"flows": {"name": {"any_": [f"steelyard-{flow}"]}}}
            return [run["state_type"] for run in api.post("/flow_runs/filter", json=chosen).json()]

        wait_for(lambda: not {"PENDING", "RUNNING"} & set(states("monthly")))
        make_controls(sample, seed=2).to_csv(tmp_path / "controls.csv", index=False)
        wait_for(lambda: "COMPLETED" in states("revision"))
        assert [run["parent"] for run in store.runs()] == [None, f"{LAST_MONTH}.r1"]
        watched = states("watcher").count("COMPLETED")
        wait_for(lambda: states("watcher").count("COMPLETED") > watched)
        assert len(store.runs()) == 2

        children = psutil.Process(serving.pid).children(recursive=True)
        serving.send_signal(signal.SIGINT)
        assert serving.wait(90) == 0
        assert not [c for c in psutil.wait_procs(children, 10)[1] if c.status() != "zombie"]
        assert "Traceback" not in (tmp_path / "log").read_text()
    finally:
        serving.terminate()
        serving.communicate()


def test_watchers_that_overlap_announce_a_change_once(offline, monkeypatch):
    monkeypatch.setattr("steelyard.production.arrivals.QUIET", 0.2)
    offline.write(steps=[RAKING]).stored()
    make_controls(offline.sample, seed=2).to_csv("controls.csv", index=False)
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(newly_revised, ["survey.yaml"] * 3, [offline.store] * 3)
    assert sorted(found) == [[], [], ["default"]]


def test_a_stopped_gate_emits_an_event(bench, server):
    bench.write(survey="stopping", checks={"min_response_rate": {"limit": 0.99, "action": "stop"}})
    assert bench("run").status == 1
    chosen = {
        "event": {"name": ["steelyard.gate.stopped"]},
        "resource": {"id": ["steelyard.survey.stopping"]},
    }
    with httpx.Client(base_url=server, trust_env=False) as api:
        events = wait_for(
            lambda: api.post("/events/filter", json={"filter": chosen}).json()["events"], 60
        )
    assert events[0]["payload"]["run"] == "default.r1"
    assert "min_response_rate" in events[0]["payload"]["problems"][0]
