"""What makes runs cheap in tests. All that the fixtures know of internals is here."""

from contextlib import ExitStack, contextmanager

import pytest


@contextmanager
def temporary_server():
    """Tests read its task runs while it is up, so it writes them down every second."""
    from steelyard.orchestration.prefect_server import prefect_api

    with ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL", "1")
            address = stack.enter_context(prefect_api())
        yield address


def preloaded_modules():
    return [
        "steelyard.flows.cycle",
        "steelyard.gates.gate",
        "steelyard.cli.running",
        "steelyard.production.early_answers",
        "distributed",
        "prefect_dask",
    ]


_verdicts = {}


def economize(patch: pytest.MonkeyPatch):
    """Most tests put the same figures to the gates, and their tables are too small for threads."""
    import duckdb

    from steelyard.gates.validation import out_of_order

    def remembering(greater, lesser):
        key = tuple(greater), tuple(lesser)
        if key not in _verdicts:
            _verdicts[key] = out_of_order(greater, lesser)
        return _verdicts[key]

    def on_one_thread(*arguments, config=(), connect=duckdb.connect, **keywords):
        return connect(*arguments, config=dict(config) | {"threads": 1}, **keywords)

    patch.setattr("steelyard.gates.gate.out_of_order", remembering)
    patch.setattr(duckdb, "connect", on_one_thread)


def without_prefect(patch: pytest.MonkeyPatch, address):
    """Flows and tasks become plain functions, and their artifacts and events go nowhere.

    Nothing listens at `address`, so whatever still wants a server fails.
    """
    from prefect import Flow, Task
    from prefect.artifacts import Artifact
    from prefect.client.schemas.objects import Artifact as Created
    from prefect.settings import PREFECT_API_URL, temporary_settings

    def call(self, *arguments, **keywords):
        return self.fn(*arguments, **keywords)

    patch.setattr(Flow, "__call__", call)
    patch.setattr(Task, "__call__", call)
    patch.setattr(Artifact, "create", lambda *_, **__: Created())
    patch.setattr("steelyard.orchestration.prefect_server._greet", lambda _: None)
    patch.setattr("prefect.events.utilities.should_emit_events", lambda: False)
    return temporary_settings({PREFECT_API_URL: address})
