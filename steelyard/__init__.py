"""Survey weighting with every step redone in every replicate, and an audit trail.

The names in `__all__` are the public interface. They load on first use, so that importing the
package costs nothing.
"""

from typing import TYPE_CHECKING

from steelyard.errors import SteelyardError
from steelyard.lazy_names import lazy_getattr
from steelyard.telemetry import switch_off_telemetry

if TYPE_CHECKING:
    from steelyard.orchestration.python_api import revise, run
    from steelyard.store.stored_run import StoredRun, open_run
    from steelyard.survey.change import change
    from steelyard.survey.result import Result
    from steelyard.survey.series import series
    from steelyard.survey.weigh import weigh

switch_off_telemetry()

__all__ = [
    "Result",
    "SteelyardError",
    "StoredRun",
    "change",
    "open_run",
    "revise",
    "run",
    "series",
    "weigh",
]

_HOMES = {
    "Result": "survey.result",
    "StoredRun": "store.stored_run",
    "change": "survey.change",
    "open_run": "store.stored_run",
    "revise": "orchestration.python_api",
    "run": "orchestration.python_api",
    "series": "survey.series",
    "weigh": "survey.weigh",
}
__getattr__ = lazy_getattr(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
