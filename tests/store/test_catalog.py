import shutil
from importlib.metadata import version

import pytest

import steelyard

from workbench import tamper


@pytest.fixture
def stored(offline):
    return offline.write(cycles=["2026-01"]).stored("2026-01")


def test_a_newer_format_is_refused_and_left_alone(stored):
    tamper(stored.store.path("2026-01.r1"), "UPDATE format SET version = 99")
    assert "newer Steelyard" in stored("verify", "2026-01").out
    catalog = stored.folder / "store/catalog.duckdb"
    tamper(catalog, "UPDATE format SET version = 99")
    before = catalog.read_bytes()
    for command in (["runs"], ["run", "2026-01"], ["publish", "2026-01"]):
        finished = stored(*command)
        assert (finished.status, "format 99" in finished.err) == (1, True)
    assert catalog.read_bytes() == before


@pytest.mark.parametrize("name", ["../up", "/tmp/x", "a/b", "..", "a\\b", "2026-01.r1", ""])
def test_a_cycle_name_cannot_reach_outside_the_store(offline, name):
    finished = offline.write()("run", name)
    assert finished.status == 1
    assert not (offline.folder / "store").exists()


def test_a_store_can_be_moved(stored):
    shutil.move("store", "it's elsewhere")
    assert steelyard.open_run("2026-01", store="it's elsewhere").replicate_weights().shape[1] == 13


def test_every_command_refuses_the_store_of_another_survey(stored):
    recipe = stored.folder / "survey.yaml"
    recipe.write_text(recipe.read_text().replace("survey: test", "survey: other"))
    for command in (
        *("run 2026-01", "revise", "revise --dry-run", "check 2026-01", "runs", "audit 2026-01"),
        *("report 2026-01", "export 2026-01 --out out", "compare 2026-01 2026-01", "series"),
        *("change 2026-01 2026-01", "publish 2026-01", "withdraw 2026-01 --reason x", "prune"),
        *("verify", "serve"),
    ):
        finished = stored(*command.split())
        assert (finished.status, "its own `--store`" in finished.err) == (1, True), command


def test_reading_needs_no_valid_recipe_but_heeds_the_name_in_one(stored):
    recipe = stored.folder / "survey.yaml"
    for text in ("survey: test\nsteps: 3", "{"):
        recipe.write_text(text)
        assert list(stored.runs()) == ["2026-01.r1"]
    recipe.write_text("survey: other")
    assert steelyard.open_run("2026-01", store="store").name == "2026-01.r1"
    with pytest.raises(steelyard.SteelyardError, match="holds the survey 'test'"):
        steelyard.open_run("2026-01")


def test_the_version_needs_no_command(offline, capsys):
    with pytest.raises(SystemExit, match="0"):
        offline("--version")
    assert capsys.readouterr().out == f"steelyard {version('steelyard')}\n"


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        (
            "UPDATE weights SET weight = weight + 1 WHERE unit = 5 AND stage = 'base'",
            "after 'base'",
        ),
        ("UPDATE estimates SET se = 2 * se", "Standard errors"),
        ("UPDATE sample SET y = y + 1", "Column 'y'"),
        ("UPDATE controls SET total = 1.01 * total", "after 'calibrate'"),
        (
            "UPDATE parameters SET by_replicate = by_replicate[:12] || [1.5] "
            "WHERE stage = 'nonresponse'",
            "Replicates",
        ),
    ],
)
def test_verify_reports_what_differs(stored, sql, words):
    tamper(stored.store.path("2026-01.r1"), sql)
    finished = stored("verify", "2026-01")
    assert finished.status == 1
    assert "does not match the hash" in finished.out
    assert words in finished.out


def test_a_changed_run_is_neither_published_nor_reused(stored):
    tamper(stored.store.path("2026-01.r1"), "UPDATE weights SET weight = 1")
    assert stored("publish", "2026-01").status == 1
    stored.ok("run", "2026-01")
    assert stored.runs()["2026-01.r2"]["reused"] == []
