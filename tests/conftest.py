import multiprocessing
import os

import pytest

import workbench


@pytest.fixture(scope="session")
def server():
    """One temporary Prefect server for all the tests that run flows."""
    from steelyard.orchestration.prefect_server import prefect_api

    with prefect_api() as address:
        yield address


@pytest.fixture(scope="session")
def validate_once(server):
    """Most tests put the same figures to the gates, which need to be judged only once."""
    from steelyard.gates.validation import validate

    verdicts = {}

    def remembering(name, frame, expectations):
        key = name, frame.to_csv(), repr(expectations)
        if key not in verdicts:
            verdicts[key] = validate(name, frame, expectations)
        return verdicts[key]

    return remembering


@pytest.fixture
def bench(tmp_path, server, validate_once, monkeypatch, capsys):
    """A survey in a folder of its own, which is the working directory."""
    monkeypatch.setattr("steelyard.gates.gate.validate", validate_once)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PREFECT_API_URL", server)
    return workbench.Workbench(tmp_path, capsys)


@pytest.fixture(scope="session")
def forks(server):
    """Starts processes that have the flows loaded already, so that each costs no seconds."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        pytest.skip("processes cannot be forked here")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["steelyard.flows.cycle", "steelyard.gates.gate"])
    return context


def pytest_configure(config):
    for name in [name for name in os.environ if name.startswith("PREFECT_API")]:
        del os.environ[name]
    # Each worker keeps a Prefect database of its own, away from the user's.
    worker = os.environ.get("PYTEST_XDIST_WORKER", "main")
    os.environ["PREFECT_HOME"] = str(config.rootpath / "build" / "prefect" / worker)
    os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"
    os.makedirs(os.environ["PREFECT_HOME"], exist_ok=True)  # noqa: PTH103
