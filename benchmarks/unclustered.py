"""An opt-in sample with no design: rows that are only raked, and the same fit in bare numpy."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

MARGINS = {"sex": 2, "age": 7, "education": 5, "region": 12, "tenure": 3}


@dataclass(frozen=True)
class Unclustered:
    units: int = 1_000_000

    def sample(self) -> pd.DataFrame:
        random = np.random.default_rng(1)
        rows = pd.DataFrame({"id": random.permutation(self.units)})
        for column, size in MARGINS.items():
            rows[column] = random.choice(size, self.units, p=random.dirichlet(np.full(size, 20)))
        rows["base_weight"] = random.lognormal(4, 0.2, self.units)
        return rows

    def controls(self) -> pd.DataFrame:
        """Every margin's categories are equally large in the population."""
        return pd.concat(
            pd.DataFrame({column: np.arange(size).astype(str), "total": 60 * self.units / size})
            for column, size in MARGINS.items()
        )

    def recipe(self) -> dict[str, Any]:
        return {
            "sample": "sample.parquet",
            "controls": "controls.csv",
            "design": {"id": "id", "weight": "base_weight"},
            "steps": [{"calibrate": {"method": "raking", "margins": list(MARGINS)}}],
        }

    def write(self, folder: Path) -> Path:
        """Returns the recipe's path."""
        folder.mkdir(parents=True, exist_ok=True)
        self.sample().to_parquet(folder / "sample.parquet")
        self.controls().to_csv(folder / "controls.csv", index=False)
        (folder / "survey.yaml").write_text(yaml.safe_dump(self.recipe()))
        return folder / "survey.yaml"


def bare_fit(folder: Path) -> np.ndarray:
    """Each row's raked weight. It reads the same files, checks nothing, and fits cell sums."""
    rows = pd.read_parquet(folder / "sample.parquet", columns=[*MARGINS, "base_weight"])
    controls = pd.read_csv(folder / "controls.csv")
    targets = [controls.dropna(subset=c).sort_values(c).total.to_numpy() for c in MARGINS]
    shape, weights = tuple(MARGINS.values()), rows.base_weight.to_numpy()
    cell = np.ravel_multi_index([rows[column].to_numpy() for column in MARGINS], shape)
    counts = np.bincount(cell, weights, np.prod(shape)).reshape(shape)
    factors, worst = np.ones(shape), np.inf
    while worst > 1e-10:
        worst = 0
        for axis, target in enumerate(targets):
            others = tuple(other for other in range(len(shape)) if other != axis)
            sums = (counts * factors).sum(axis=others, keepdims=True)
            ratios = target.reshape(sums.shape) / sums
            factors *= ratios
            worst = max(worst, np.abs(ratios - 1).max())
    return weights * factors.ravel()[cell]
