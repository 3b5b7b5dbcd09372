"""What makes runs cheap in tests. All that the fixtures know of internals is here."""

import pytest


def temporary_server():
    from steelyard.orchestration.prefect_server import prefect_api

    return prefect_api()


def preloaded_modules():
    return ["steelyard.flows.cycle", "steelyard.gates.gate"]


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
