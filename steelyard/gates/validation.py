"""Running a Great Expectations suite on a data frame."""

import logging
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import great_expectations as gx
import pandas as pd
from great_expectations.data_context.types.base import ProgressBarsConfig
from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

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
        form: Any = {"result_format": "COMPLETE", "return_unexpected_index_query": False}
        outcome = batch.validate(gx.ExpectationSuite(name, built), result_format=form)
    by_position = {
        result.expectation_config.meta["position"]: result
        for result in outcome.results
        if result.expectation_config
    }
    return [by_position[position] for position in range(len(expectations))]


def exception_in(result: Any) -> str | None:
    """What an expectation raised. The library reports that as a plain failure."""
    info = result.exception_info or {}
    parts = [info] if "raised_exception" in info else info.values()
    for part in parts:
        if part["raised_exception"]:
            return str(part["exception_message"])
    return None
