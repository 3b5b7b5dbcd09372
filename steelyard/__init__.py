"""Survey weighting with every step redone in every replicate, and an audit trail.

The names in `__all__` are the public interface. They load on first use, so that importing the
package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from steelyard.errors import SteelyardError
from steelyard.telemetry import switch_off_telemetry

if TYPE_CHECKING:
    from steelyard.orchestration.python_api import revise, run
    from steelyard.store.stored_run import StoredRun, open_run
    from steelyard.survey.change import change
    from steelyard.survey.result import Result
    from steelyard.survey.weigh import weigh

switch_off_telemetry()

__all__ = ["Result", "SteelyardError", "StoredRun", "change", "open_run", "revise", "run", "weigh"]

_HOMES = {
    "Result": "steelyard.survey.result",
    "StoredRun": "steelyard.store.stored_run",
    "change": "steelyard.survey.change",
    "open_run": "steelyard.store.stored_run",
    "revise": "steelyard.orchestration.python_api",
    "run": "steelyard.orchestration.python_api",
    "weigh": "steelyard.survey.weigh",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'steelyard' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
