"""Surveys of awkward shapes, at any size, to see that time and memory grow in proportion."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

UNITS = 40_000
Shape = Callable[[pd.DataFrame, dict[str, Any]], None]


def _no_psu(people: pd.DataFrame, recipe: dict[str, Any]) -> None:
    del recipe["design"]["psu"]


def _text_ids(people: pd.DataFrame, recipe: dict[str, Any]) -> None:
    _no_psu(people, recipe)
    people["id"] = "H" + people.psu.astype(str) + "-p" + people.id.astype(str)


def _quantiles(people: pd.DataFrame, recipe: dict[str, Any]) -> None:
    recipe["estimates"] = [{"name": "median", "quantile": "income", "by": ["area"]}]


def _collapsing(people: pd.DataFrame, recipe: dict[str, Any]) -> None:
    recipe["steps"] = [{"nonresponse": {"classes": ["area"], "collapse": {"min_respondents": 30}}}]


SHAPES: dict[str, Shape] = {
    "No `psu`": _no_psu,
    "Text ids, and no `psu`": _text_ids,
    "A median in a domain for every 20 units": _quantiles,
    "Collapsing a class for every 20 units": _collapsing,
}


def write_shape(folder: Path, shape: Shape, units: int) -> Path:
    """Returns the recipe's path."""
    random = np.random.default_rng(1)
    people = pd.DataFrame(
        {
            "id": random.permutation(units),
            "psu": random.integers(units // 50, size=units),
            "area": random.integers(units // 20, size=units),
            "outcome": np.where(random.random(units) < 0.8, "rr", "nr"),
            "weight": random.lognormal(5, 0.2, units),
            "income": random.lognormal(10, 0.4, units),
        }
    )
    people["stratum"] = people.psu % 40
    recipe = {
        "sample": "sample.parquet",
        "design": {"id": "id", "strata": "stratum", "psu": "psu", "weight": "weight"},
        "status": {"column": "outcome", "respondent": "rr", "nonrespondent": "nr"},
        "steps": [{"nonresponse": {"classes": ["stratum"]}}],
        "replicates": {"method": "bootstrap", "count": 50},
        "estimates": [{"name": "income", "mean": "income"}],
    }
    shape(people, recipe)
    folder.mkdir(parents=True, exist_ok=True)
    people.to_parquet(folder / "sample.parquet")
    (folder / "survey.yaml").write_text(yaml.safe_dump(recipe))
    return folder / "survey.yaml"
