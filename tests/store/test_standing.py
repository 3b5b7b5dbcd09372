"""Which run counts: publishing, withdrawing and pruning."""

import pytest

import steelyard

from small_survey import set_controls, set_sample, trial, two_months


@pytest.fixture
def months(offline, monkeypatch):
    return two_months(offline, monkeypatch)


def standings(bench):
    return [run["standing"] for run in bench.runs().values() if run["cycle"] == "2026-01"]


def test_a_trial_is_pointed_out_until_it_is_withdrawn(months):
    trial(months)
    for command in ("audit 2026-01", "series", "series 2026-01..2026-02", "change 2026-01 2026-02"):
        assert months.ok(*command.split()).err.count("2026-01 means 2026-01.r2") == 1, command
    with pytest.warns(UserWarning, match="neither the published run, 2026-01.r1"):
        assert steelyard.open_run("2026-01").standing == "unpublished"
    for command in (
        *("audit 2026-01.r2", "audit 2026-01.published", "series --published"),
        *("series 2026-01.published 2026-02", "series 2026-01.published --published"),
    ):
        assert "Warning" not in months.ok(*command.split()).err, command
    assert (
        months.ok("compare", "2026-01.published", "2026-01", "--json").json["old"] == "2026-01.r1"
    )

    assert "now means 2026-01.r1" in months.ok("withdraw", "2026-01.r2", "--reason", "trial").out
    assert not months.ok("audit", "2026-01").err
    with pytest.warns(UserWarning, match="withdrawn, and is not to be used: trial"):
        steelyard.open_run("2026-01.r2")
    assert "cannot be published" in months("publish", "2026-01.r2").err
    assert "was withdrawn" in months("withdraw", "2026-01.r2", "--reason", "again").err


def test_withdrawing_ends_a_publication_and_revives_no_earlier_one(months):
    set_controls(months, young=420)
    months.ok("revise", "2026-01")
    assert not months.ok("audit", "2026-01").err
    assert standings(months) == ["published", "unpublished"]
    months.ok("publish", "2026-01")
    assert standings(months) == ["superseded", "published"]
    months.ok("withdraw", "2026-01.published", "--reason", "wrong controls")
    assert standings(months) == ["superseded", "withdrawn"]
    assert "since 2026-01.r2 was withdrawn" in months("audit", "2026-01.published").err
    assert "not published in place of 2026-01.r2" in months.ok("audit", "2026-01").err
    log = months.ok("runs", "--publications", "--json").json
    assert [line["withdrawn_because"] for line in log] == [None, "wrong controls"]
    assert months.ok("prune", "--json").json["spared"] == {"2026-01.r2": "it was published"}


def test_revisions_of_a_withdrawn_publication_do_not_count_either(months):
    for young in (420, 440):
        set_controls(months, young)
        months.ok("revise", "2026-01")
    finished = months.ok("withdraw", "2026-01.published", "--reason", "coding error")
    assert "not withdrawn with it: 2026-01.r2, 2026-01.r3" in finished.err
    assert "not published in place of 2026-01.r1" in months.ok("audit", "2026-01").err


def test_pruning_frees_no_number(months):
    set_sample(months, "2026-02", w="heavy")
    assert months("run", "2026-02").status == 1
    set_sample(months, "2026-02")
    months.ok("withdraw", "2026-02.r1", "--reason", "by mistake")
    assert "no completed run that is not withdrawn" in months("audit", "2026-02").err
    assert months.ok("prune", "--dry-run", "--json").json["removed"] == ["2026-02.r1", "2026-02.r2"]
    assert len(months.runs()) == 3
    months.ok("prune")
    assert [path.stem for path in (months.folder / "store/runs").iterdir()] == ["2026-01.r1"]
    (months.folder / "store/catalog.duckdb").unlink()
    assert "has been pruned" in months("audit", "2026-02.r1").err
    months.ok("run", "2026-02")
    assert list(months.runs()) == ["2026-01.r1", "2026-02.r3"]


def test_a_withdrawn_run_is_neither_repeated_nor_reused(months):
    months.ok("withdraw", "2026-02", "--reason", "by mistake")
    months.ok("run", "2026-02")
    assert months.runs()["2026-02.r2"]["reused"] == []


def test_pruning_spares_what_a_run_rests_on(months):
    trial(months, "2026-01")
    trial(months, "2026-02")
    set_controls(months, young=420)
    months.ok("revise", "2026-02")
    assert "2026-02.r3" in months.ok("withdraw", "2026-02.r2", "--reason", "trial").err
    for run in ("2026-01.r2", "2026-02.r1"):
        months.ok("withdraw", run, "--reason", "trial")
    assert months.ok("prune", "--json").json["spared"] == {
        "2026-01.r2": "2026-02.r3 was compared with it",
        "2026-02.r1": "2026-02.r2 reuses its stages",
        "2026-02.r2": "2026-02.r3 follows it",
    }
    months.ok("withdraw", "2026-02.r3", "--reason", "trial")
    assert len(months.ok("prune", "--json").json["removed"]) == 4
    months.ok("verify")
