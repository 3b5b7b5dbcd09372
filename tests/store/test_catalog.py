import shutil

import duckdb
import pytest

import steelyard


def tamper(path, sql):
    path.chmod(0o644)
    with duckdb.connect(path) as file:
        file.execute(sql)


@pytest.fixture
def stored(offline):
    return offline.write(cycles=["2026-01"]).stored("2026-01")


def test_a_newer_format_is_refused_and_left_alone(stored):
    tamper(stored.store.path("2026-01.r1"), "UPDATE format SET version = 99")
    assert "newer Steelyard" in stored("export", "2026-01", "--out", "out").err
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


def test_a_lost_catalog_is_rebuilt_from_the_runs(stored):
    before = stored.runs()
    (stored.folder / "store/catalog.duckdb").unlink()
    assert stored.runs() == before


def test_a_store_can_be_moved(stored):
    shutil.move("store", "it's elsewhere")
    assert steelyard.open_run("2026-01", store="it's elsewhere").replicate_weights().shape[1] == 13


def test_a_store_holds_one_survey(stored):
    assert (
        "its own `--store`"
        in stored.write(cycles=["2026-01"], survey="other")("run", "2026-01").err
    )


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
