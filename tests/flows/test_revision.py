"""Reruns, revisions, comparisons and publication."""

import shutil

import pandas as pd
import pytest
from prefect import flow

import steelyard
from steelyard.flows import cycle_flow, revision_flow

from support import ELIGIBILITY, NONRESPONSE, RAKING, make_controls, make_sample

MONTHS = ["2026-01", "2026-02"]
SAMPLE = make_sample(households=15)
BEFORE_CALIBRATION = ["base", "eligibility", "nonresponse"]


def monthly(*seeds):
    tables = [
        make_controls(SAMPLE, seed=s).assign(cycle=m) for m, s in zip(MONTHS, seeds, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)


def store_months(bench):
    bench.write(
        SAMPLE, monthly(1, 2), cycles=MONTHS, replicates={"method": "bootstrap", "count": 20}
    )
    return bench.stored("2026-01..2026-02")


@pytest.fixture
def months(offline):
    return store_months(offline)


def test_a_revised_run_equals_a_fresh_one_and_leaves_its_parent_alone(months):
    parent = months.store.path("2026-02.r1").read_bytes()
    months.ok("publish", "2026-02")
    monthly(1, 3).to_csv("controls.csv", index=False)
    months.ok("run", "2026-02", "--store", "fresh")
    for month in MONTHS:
        shutil.rmtree(month)

    (plan,) = months.ok("revise", "--dry-run", "--json").json
    assert (plan["parent"], plan["recomputed"], len(plan["controls"])) == (
        "2026-02.r1",
        ["calibrate"],
        7,
    )
    assert len(months.runs()) == 2
    months.ok("revise", "--reason", "census")

    runs = months.runs()
    assert list(runs) == ["2026-01.r1", "2026-02.r1", "2026-02.r2"]
    new = runs["2026-02.r2"]
    assert (new["parent"], new["reason"], new["reused"]) == (
        "2026-02.r1",
        "census",
        BEFORE_CALIBRATION,
    )
    assert [name for name, run in runs.items() if run["published"]] == ["2026-02.r1"]
    assert months.store.path("2026-02.r1").read_bytes() == parent
    revised, fresh = steelyard.open_run("2026-02"), steelyard.open_run("2026-02", store="fresh")
    pd.testing.assert_frame_equal(revised.weights, fresh.weights, check_exact=True)
    pd.testing.assert_frame_equal(revised.estimates, fresh.estimates, check_exact=True)
    pd.testing.assert_frame_equal(
        revised.replicate_weights(), fresh.replicate_weights(), check_exact=True
    )
    pd.testing.assert_frame_equal(revised.audit()["estimates"], fresh.audit()["estimates"])
    verdicts = [
        run.audit()["checks"].query("not check_name.str.endswith('_change')").outcome.tolist()
        for run in (revised, fresh)
    ]
    assert verdicts[0] == verdicts[1]
    assert "No stored cycle" in months.ok("revise").out
    months.ok("verify")

    comparison = months.ok("compare", "2026-02.r1", "2026-02", "--json").json
    old = steelyard.open_run("2026-02.r1")
    shift = (revised.estimates.value - old.estimates.value) / revised.estimates.se
    assert [row["change_in_se"] for row in comparison["estimates"]] == pytest.approx(list(shift))
    ratios = revised.weights.weight / old.weights.weight
    assert comparison["weights"]["max_ratio"] == pytest.approx(ratios.max())
    assert (len(comparison["controls"]), comparison["recipe"]) == (7, [])


def test_order_spelling_and_rows_that_are_not_used_are_no_change(months):
    controls = monthly(1, 2).iloc[::-1]
    controls["region"] = controls.region.str.upper()
    extra = [
        {"cycle": "2026-03", "region": "EAST", "total": 1},
        {"cycle": "2026-01", "of": "x", "total": 1},
    ]
    pd.concat([controls, pd.DataFrame(extra)]).to_csv("controls.csv", index=False)
    assert "No stored cycle" in months.ok("revise").out
    assert "unchanged" in months.ok("run", "2026-01").out
    assert len(months.runs()) == 2


def test_a_range_limits_a_revision_and_a_failing_cycle_stops_no_other(bench):
    months = store_months(bench)
    controls = monthly(3, 4)
    controls.loc[0, "total"] += 100
    controls.to_csv("controls.csv", index=False)
    assert [
        p["cycle"] for p in months.ok("revise", "2026-02..2026-12", "--dry-run", "--json").json
    ] == ["2026-02"]
    for _ in range(2):
        finished = months("revise")
        assert finished.status == 1
        assert "2026-01.r2: Step 'calibrate': the controls disagree" in finished.err
        states = [run["state"] for run in months.runs().values()]
        assert states == ["completed", "failed", "completed", "completed"]
    assert "failed" in months("publish", "2026-01.r2").err
    assert "no run of 2025-01" in months("revise", "2025-01").err


def test_a_recipe_change_reuses_the_stages_before_it(offline):
    offline.write().stored()
    offline.write(steps=[ELIGIBILITY, {"nonresponse": {"classes": "age"}}, RAKING]).ok("run")
    offline.write(estimates=[{"name": "x", "total": "x"}]).ok("run")
    offline.write(SAMPLE.assign(sex=SAMPLE.sex[::-1].to_numpy())).ok("run")
    reused = [run["reused"] for run in offline.runs().values()]
    assert reused == [
        [],
        BEFORE_CALIBRATION[:2],
        [*BEFORE_CALIBRATION, "calibrate"],
        BEFORE_CALIBRATION[:2],
    ]
    change = {"setting": "steps > 2 > nonresponse > classes", "old": '["sex"]', "new": '["age"]'}
    assert offline.ok("compare", "default.r1", "default.r2", "--json").json["recipe"] == [change]
    offline.ok("verify")


def test_a_reused_stage_is_judged_again_if_it_stopped_a_run_or_the_checks_changed(offline):
    offline.write(steps=[NONRESPONSE]).ok("run")
    stop = {"max_factor": {"limit": 1.1, "action": "stop"}}
    assert offline.write(steps=[NONRESPONSE], checks=stop)("run").status == 1
    assert offline.write(steps=[NONRESPONSE], checks=stop, estimates=None)("run").status == 1
    assert [run["reused"] for run in offline.runs().values()] == [
        [],
        *[["base", "nonresponse"]] * 2,
    ]


def test_a_revision_can_be_judged_by_the_current_checks(offline):
    limit = {"max_factor": {"limit": 3, "action": "stop"}}
    offline.write(checks=limit).ok("run")
    offline.write(controls=offline.controls.assign(total=4 * offline.controls.total))
    assert offline("revise").status == 1
    offline.ok("revise", "--current-checks")


@pytest.mark.parametrize("cut", [0.5, -14])
def test_half_written_controls_make_no_automatic_run(offline, cut):
    steps = [{"calibrate": {"method": "poststratify", "margins": ["region"]}}]
    offline.write(steps=steps).stored()
    text = make_controls(offline.sample, ["region"], seed=5).to_csv(index=False)
    (offline.folder / "controls.csv").write_text(text[: int(len(text) * cut) if cut > 0 else cut])
    with pytest.raises(steelyard.SteelyardError):
        revision_flow("survey.yaml", automatic=True)
    assert len(offline.runs()) == 1
    (offline.folder / "controls.csv").write_text(text)
    for _ in range(2):
        revision_flow("survey.yaml", automatic=True)
    assert len(offline.runs()) == 2


def test_the_log_of_publications_only_grows(offline):
    offline.write(steps=[]).ok("run")
    offline.write(steps=[NONRESPONSE]).ok("run")
    for run in ("default.r1", "default.r2", "default.r1"):
        offline.ok("publish", run)
    log = offline.ok("runs", "--publications", "--json").json
    assert [line["run"] for line in log] == ["default.r1", "default.r2", "default.r1"]
    assert [run["published"] for run in offline.runs().values()] == [True, False]


def test_jumps_since_the_cycle_before_are_caught(offline):
    offline.write(SAMPLE, monthly(1, 1), cycles=MONTHS).ok("run", "2026-01")
    later = SAMPLE[SAMPLE.id % 5 > 0].assign(y=lambda frame: 3 * frame.y)
    later.loc[later.id % 2 == 0, "outcome"] = "nr"
    later.to_csv("2026-02/sample.csv", index=False)
    controls = monthly(1, 1)
    controls.loc[controls.cycle == "2026-02", "total"] *= 1.2
    controls.to_csv("controls.csv", index=False)
    offline.ok("run", "2026-02")
    warned = offline.query("2026-02.r1", "FROM checks WHERE outcome = 'warned'")
    observed = {check["check_name"]: check["observed"] for check in warned}
    assert observed["max_control_change"] == pytest.approx(0.2)
    assert observed["max_sample_size_change"] == pytest.approx(1 - len(later) / len(SAMPLE))
    assert observed.keys() >= {
        "max_response_rate_change",
        "max_factor_change",
        "max_estimate_change",
    }


def test_python_and_a_users_own_flow_start_cycles_and_revisions(bench):
    bench.write(SAMPLE, monthly(1, 2), cycles=MONTHS, steps=[RAKING])

    @flow
    def own():
        return cycle_flow("survey.yaml", "2026-01").run, steelyard.run(cycles="2026-02")[0].name

    assert own() == ("2026-01.r1", "2026-02.r1")
    monthly(3, 2).to_csv("controls.csv", index=False)
    (revised,) = steelyard.revise(reason="census")
    assert (revised.name, revised.parent) == ("2026-01.r2", "2026-01.r1")
    with pytest.raises(steelyard.SteelyardError, match="does not exist"):
        steelyard.run(cycles="2026-03")
