"""Fixtures for tests that store runs, from the cheapest.

`offline.write(...).stored()`   copies a run that is made once for the whole session
`offline.write(...).ok("run")`  runs the real flow, stages and gates as plain functions
`bench.write(...).ok("run")`    runs them through Prefect, for tests of what Prefect does

Markers follow from the fixtures, except that a test may call itself `slow`. `make test-quick`
leaves out every test that has one, and draws fewer examples.
"""

import gc
import multiprocessing
import os
import shutil
import subprocess

import pytest
from hypothesis import settings

import shortcuts

settings.register_profile("full", derandomize=True, deadline=None, database=None, max_examples=12)
settings.register_profile("quick", settings.get_profile("full"), max_examples=4)
settings.load_profile("full")

MARKERS = {
    "slow": "takes seconds with all its cases, as a simulation, a store or a new process does",
    "pipeline": "runs the flows, with or without Prefect",
    "server": "needs the shared Prefect server",
    "r": "needs R's survey package",
    "browser": "needs Chromium",
}
MARKER_OF_FIXTURE = {
    "drafted": "slow",
    "stored_runs": "pipeline",
    "server": "server",
    "rscript": "r",
    "chromium": "browser",
}
FIND_SURVEY = "invisible(find.package('survey'))"


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One temporary Prefect server for all the tests that run flows through Prefect."""
    with shortcuts.temporary_server(tmp_path_factory.mktemp("server") / "home") as address:
        yield address


@pytest.fixture(scope="session")
def stored_runs(tmp_path_factory):
    """The folder of the stores that tests copy. All workers of a session have the same."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "stored"
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture
def _workbench(tmp_path, stored_runs, monkeypatch, capsys):
    from workbench import Workbench  # The process that only hands out tests need not load pandas.

    shortcuts.economize(monkeypatch)
    monkeypatch.chdir(tmp_path)
    return Workbench(tmp_path, capsys, stored_runs)


@pytest.fixture
def bench(server, _workbench, monkeypatch):
    """A survey in a folder of its own, which is the working directory."""
    monkeypatch.setenv("PREFECT_API_URL", server)
    return _workbench


@pytest.fixture(scope="session")
def _dead_end():
    with shortcuts.dead_end() as settings:
        yield settings


@pytest.fixture
def offline(_workbench, _dead_end, monkeypatch):
    """As `bench`, but with no server: Prefect neither records nor retries anything."""
    with shortcuts.without_prefect(monkeypatch, _dead_end):
        yield _workbench


@pytest.fixture(scope="session")
def forks(server):
    """Starts processes that have the flows loaded already, so that each costs no seconds."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        pytest.skip("processes cannot be forked here")
    return shortcuts.forking()


@pytest.fixture(scope="session")
def rscript():
    path = shutil.which("Rscript")
    if not path or subprocess.call([path, "-e", FIND_SURVEY], stderr=subprocess.DEVNULL):
        pytest.skip("R's survey package is not installed")
    return path


@pytest.fixture(scope="session")
def chromium():
    for name in ("chromium", "chromium-browser", "google-chrome"):
        if path := shutil.which(name):
            return path
    pytest.skip("Chromium is not installed")


def pytest_configure(config):
    for name, meaning in MARKERS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")
    for name in [name for name in os.environ if name.startswith("PREFECT_API")]:
        del os.environ[name]
    # Each worker keeps a Prefect home of its own, away from the user's.
    worker = os.environ.get("PYTEST_XDIST_WORKER", "main")
    os.environ["PREFECT_HOME"] = str(config.rootpath / "build" / "prefect" / worker)
    os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"
    os.makedirs(os.environ["PREFECT_HOME"], exist_ok=True)  # noqa: PTH103


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Imports make no garbage, so the collector need not search them, now or later."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    def is_of_flows(item):
        return item.path.is_relative_to(config.rootpath / "tests" / "flows")

    for item in items:
        for fixture, marker in MARKER_OF_FIXTURE.items():
            if fixture in item.fixturenames:
                item.add_marker(marker)
        # Some tests of the flows start a server of their own, which no fixture shows.
        if is_of_flows(item):
            item.add_marker("pipeline")
        # One worker takes these in turn, so the server's latest records are each test's own.
        if "server" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("server"))

    # Long tests go first, so that the short ones fill their waits and the workers end together.
    if "PYTEST_XDIST_WORKER" in os.environ:
        items.sort(
            key=lambda item: (not is_of_flows(item), not item.get_closest_marker("pipeline"))
        )
