"""Running a Great Expectations suite on a data frame."""

import logging
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from steelyard.errors import SteelyardError
from steelyard.lazy_names import deferring

# They are a fifth of its import, and serve only a few expectations.
with deferring("altair", "scipy.stats"):
    import great_expectations as gx
    from great_expectations.core.batch import Batch
    from great_expectations.data_context.types.base import ProgressBarsConfig
    from great_expectations.execution_engine import PandasExecutionEngine
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration
    from great_expectations.validator.validator import Validator

IN_ORDER: dict[str, Any] = {
    "type": "expect_column_pair_values_a_to_be_greater_than_b",
    "kwargs": {"column_A": "greater", "column_B": "lesser", "or_equal": True},
}
"""Holds each measure to its limit: `greater` is an upper limit, or a measure with a lower one."""
_EVERY_ROW: Any = {"result_format": "COMPLETE", "return_unexpected_index_query": False}

# Threads that share any of the library's objects get wrong counts, with no error.
_lock = threading.Lock()
logging.getLogger("great_expectations").setLevel(logging.CRITICAL)


def build(expectation: dict[str, Any], position: int = 0) -> Any:
    configuration = ExpectationConfiguration(**expectation, meta={"position": position})
    return configuration.to_domain_obj()


def validate(name: str, frame: pd.DataFrame, expectations: Sequence[dict[str, Any]]) -> list[Any]:
    """The results in the expectations' order. Each lists the index of every row that failed."""
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        context = gx.get_context(mode="ephemeral")
        context.variables.progress_bars = ProgressBarsConfig(globally=False)
        asset = context.data_sources.add_pandas("run").add_dataframe_asset("stage")
        batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
        built = [build(expectation, position) for position, expectation in enumerate(expectations)]
        outcome = batch.validate(gx.ExpectationSuite(name, built), result_format=_EVERY_ROW)
    by_position = {
        result.expectation_config.meta["position"]: result
        for result in outcome.results
        if result.expectation_config
    }
    return [by_position[position] for position in range(len(expectations))]


class _QuietValidator(Validator):  # type: ignore[misc]
    def _determine_progress_bars(self) -> bool:
        return False


def out_of_order(greater: Sequence[float], lesser: Sequence[float]) -> list[int]:
    """The rows at which IN_ORDER fails.

    Each expectation costs the library some 10 ms, and each context 30, however small the table.
    So a whole gate is one expectation, put to a validator with an engine of its own.
    """
    frame = pd.DataFrame({"greater": greater, "lesser": lesser}, dtype=float)
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        validator = _QuietValidator(PandasExecutionEngine(), batches=[Batch(data=frame)])
        configurations = [ExpectationConfiguration(**IN_ORDER)]
        (result,) = validator.graph_validate(configurations, {"result_format": _EVERY_ROW})
    if raised := exception_in(result):
        raise SteelyardError(f"The checks could not be tested: {raised}")
    return list(result.result["unexpected_index_list"])


def exception_in(result: Any) -> str | None:
    """What an expectation raised. The library reports that as a plain failure."""
    info = result.exception_info or {}
    parts = [info] if "raised_exception" in info else info.values()
    for part in parts:
        if part["raised_exception"]:
            return str(part["exception_message"])
    return None
