"""Weighting steps. A new kind is one file here, one recipe model and one line in `_BUILDERS`."""

from collections.abc import Callable
from typing import Any

from steelyard.methods.calibration.calibrate import Calibration
from steelyard.methods.engine.step import Setting, Step
from steelyard.methods.steps.multiply import Multiplication
from steelyard.methods.steps.propensity import propensity
from steelyard.methods.steps.redistribute import eligibility, nonresponse
from steelyard.methods.steps.subsample import subsample
from steelyard.methods.steps.trim import Trimming
from steelyard.schemas.steps import StepSettings

_BUILDERS: dict[str, Callable[[Any, Setting], Step]] = {
    "eligibility": eligibility,
    "nonresponse": nonresponse,
    "propensity": propensity,
    "multiply": Multiplication,
    "trim": Trimming,
    "subsample": subsample,
    "calibrate": Calibration,
}


def build_step(settings: StepSettings, setting: Setting) -> Step:
    return _BUILDERS[settings.kind](settings, setting)
