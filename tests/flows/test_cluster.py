"""A scheduler and two worker processes on loopback give what one process gives."""

import os
import signal
import subprocess
import sys
import threading
import time

import pandas as pd
import pytest

import steelyard

from support import NONRESPONSE, RAKING, make_controls

distributed = pytest.importorskip("distributed")
MONTHS = ["2026-01", "2026-02", "2026-03"]
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    shared = [*LOCAL, "--scheduler-file", str(folder / "scheduler.json")]
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    with (folder / "log").open("w") as log:
        processes = [
            subprocess.Popen(
                [sys.executable, "-m", "dask", *c, *shared], cwd=folder, stdout=log, stderr=log
            )
            for c in commands
        ]
    try:
        with distributed.Client(
            scheduler_file=shared[-1], timeout=120, set_as_default=False
        ) as client:
            client.wait_for_workers(2, 120)
            client.workers = processes[1:]
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()


def assert_identical(bench, run):
    here, there = (steelyard.open_run(run, store=store) for store in ("here", "store"))
    for table in ("weights", "estimates"):
        pd.testing.assert_frame_equal(getattr(here, table), getattr(there, table), check_exact=True)
    pd.testing.assert_frame_equal(
        here.replicate_weights(), there.replicate_weights(), check_exact=True
    )
    checks = [
        r.audit()["checks"][["stage", "check_name", "scope", "outcome"]] for r in (here, there)
    ]
    pd.testing.assert_frame_equal(*checks)


def test_one_cycles_blocks_and_then_whole_cycles_with_a_worker_killed(bench, client, monkeypatch):
    """One test, as the cluster takes long to start and has a worker less at the end."""
    address, small = client.scheduler.address, {"steps": [NONRESPONSE, RAKING], "cycles": MONTHS}
    bench.write(replicates={"method": "bootstrap", "count": 1200}, **small)
    bench.ok("run", "2026-01..2026-03", "--store", "here")
    with distributed.get_task_stream(client) as stream:
        bench.ok("run", "2026-01", "--dask", address)
    assert len({task["worker"] for task in stream.data if "compute" in task["key"]}) == 2
    assert_identical(bench, "2026-01.r1")

    with monkeypatch.context() as patch:
        patch.setattr("steelyard.cluster.connection.version", lambda name: "0.0")
        assert "Install the same" in bench("run", "2026-02", "--dask", address).err

    bench.ok("run", "2026-02..2026-03", "--dask", address)
    assert_identical(bench, "2026-03.r1")

    def kill_a_busy_worker():
        while len(list(bench.folder.glob("store/work/cycle-*/*.duckdb"))) < 2:
            time.sleep(0.01)
        os.kill(client.workers[0].pid, signal.SIGKILL)

    make_controls(bench.sample, seed=2).to_csv("controls.csv", index=False)
    bench.ok("revise", "--store", "here")
    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    bench.ok("revise", "--dask", address)
    assert client.workers[0].wait(10) == -signal.SIGKILL
    for month in MONTHS:
        assert_identical(bench, f"{month}.r2")
    bench.ok("verify")


def test_a_worker_without_the_shared_folder_is_told_apart(tmp_path):
    from steelyard.cluster.whole_cycles import _what_is_lacking

    token = tmp_path / "store/work/cycle/x.token"
    assert "Share that folder" in _what_is_lacking(token, tmp_path / "survey.yaml", None)
    token.parent.mkdir(parents=True)
    token.touch()
    assert "cannot see" in _what_is_lacking(token, tmp_path / "survey.yaml", None)
