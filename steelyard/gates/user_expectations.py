"""The expectations that users write into their recipes."""

from typing import Any

import pandas as pd

from steelyard.errors import SteelyardError
from steelyard.files.cleaning.values import label_of
from steelyard.files.sql import quoted
from steelyard.gates.validation import build, exception_in, validate
from steelyard.schemas.checks import ExpectationSettings
from steelyard.schemas.recipe import ESTIMATES, INPUT
from steelyard.store.database import Database, Row

_SUBJECT = "_unit"


def build_own(settings: ExpectationSettings) -> None:
    try:
        build({"type": settings.type, "kwargs": dict(settings.kwargs)})
    except Exception as error:
        reason = " ".join(str(error.__cause__ or error).split())
        raise SteelyardError(
            f"Recipe, checks > expectations: Great Expectations refuses {settings.type}: {reason}"
        ) from None


def _frame(run: Database, settings: ExpectationSettings) -> pd.DataFrame:
    if settings.stage == ESTIMATES:
        subject = f"concat_ws(': ', name, nullif(domain, '')) AS {_SUBJECT}"
        return run.table(f"SELECT *, {subject} FROM estimates").to_pandas()
    own = {} if settings.stage == INPUT else {"weight": "w.weight", "factor": "w.factor"}
    names = dict.fromkeys(settings.columns())
    columns = "".join(f", {own.get(n, f's.{quoted(n)}')} AS {quoted(n)}" for n in names)
    # After a step, the units that it left with no weight are no longer of interest.
    return run.table(
        f"SELECT u.id AS {_SUBJECT}{columns} FROM sample s JOIN units u ON u.unit = s._unit "
        "LEFT JOIN (FROM weights WHERE stage = $stage) w ON w.unit = s._unit "
        "WHERE w.weight IS DISTINCT FROM 0 ORDER BY u.unit",
        stage=settings.stage,
    ).to_pandas()


def _agree_on_types(frame: pd.DataFrame, settings: ExpectationSettings) -> dict[str, Any]:
    """Codes are stored as text. Give the expectation text or numbers, whichever it speaks of."""
    kwargs = dict(settings.kwargs)
    textual = any(word in settings.type for word in ("regex", "length", "strftime", "like"))
    textual |= any(isinstance(value, str) for value in kwargs.get("value_set", ()))
    for name in [name for name in settings.columns() if name in frame]:
        numbers = pd.to_numeric(frame[name], errors="coerce")
        if not textual and numbers.count() == frame[name].count():
            frame[name] = numbers
        else:
            frame[name] = frame[name].map(label_of, na_action="ignore").astype(object)
            if "value_set" in kwargs:
                kwargs["value_set"] = [label_of(value) for value in kwargs["value_set"]]
    return kwargs


def judge_own(run: Database, settings: ExpectationSettings) -> tuple[bool, Row, list[Row]]:
    """Whether the expectation holds, its figures, and the units or estimates that break it."""
    frame = _frame(run, settings)
    expectation = {"type": settings.type, "kwargs": _agree_on_types(frame, settings)}
    (result,) = validate(settings.stage, frame, [expectation])
    if raised := exception_in(result):
        raise SteelyardError(f"The expectation {settings.type} could not be tested: {raised}")
    failing = frame[_SUBJECT][result.result.get("unexpected_index_list") or []]
    observed = result.result.get("observed_value")
    figures = {
        "observed": float(observed) if pd.api.types.is_number(observed) else None,
        "tested": len(frame),
        "failed": len(failing),
    }
    is_unit = settings.stage != ESTIMATES
    offenders = [{"subject": subject, "replicate": 0, "is_unit": is_unit} for subject in failing]
    return bool(result.success), figures, offenders
