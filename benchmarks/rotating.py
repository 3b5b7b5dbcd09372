"""Months of a rotating panel in the shape of the Current Population Survey's public files.

Households are the PSUs, in 51 states. Ids and PSUs take several columns, a quarter of the
households are replaced each month, and an AK composite holds two totals in each state.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

STATES = 51
MONTHS = ["2026-01", "2026-02", "2026-03"]
MARGINS = [["state"], ["sex", "age_group"]]


@dataclass(frozen=True)
class Rotating:
    households: int = 55_000
    """With 1.9 people in each."""
    replicates: int = 160

    def _group(self, entered: int, half: int, month: int) -> pd.DataFrame:
        """The households that entered in one month, and their answers in another."""
        random, size = np.random.default_rng([entered + 4, half]), self.households // 8
        shares = np.linspace(1, 5, STATES)
        homes = pd.DataFrame(
            {
                "state": random.choice(STATES, size, p=shares / shares.sum()) + 1,
                "address": random.integers(10**14, 10**15, size),
                "sample_number": 83_000 + 10 * entered + half,
                "weight": random.lognormal(7.6, 0.3, size),
            }
        )
        people = homes.loc[homes.index.repeat(1 + random.poisson(0.91, size))]
        count = len(people)
        people = people.assign(
            line=people.groupby(level=0).cumcount() + 1,
            wave=1 + month - entered + 4 * half,
            sex=random.integers(1, 3, count),
            age=random.integers(16, 86, count),
        )
        lot = random.random(count)
        now = np.random.default_rng([entered + 4, half, month]).random((2, count))
        lot = np.where(now[0] < 0.1, now[1], lot)
        return people.assign(activity=np.select([lot < 0.6, lot < 0.65], [1, 3], 5))

    def sample(self, month: int) -> pd.DataFrame:
        groups = [self._group(month - ago, half, month) for ago in range(4) for half in (0, 1)]
        return pd.concat(groups).sort_values(["state", "address", "line"], ignore_index=True)

    def controls(self) -> pd.DataFrame:
        first = self.sample(0)
        counted = first.assign(total=1.02 * first.weight, age_group=np.minimum(first.age // 10, 7))
        return pd.concat(
            counted.groupby(by).total.sum().reset_index().astype(dict.fromkeys(by, str))
            for by in MARGINS
        )

    def recipe(self) -> dict[str, Any]:
        totals = [
            {"of": "employed", "by": ["state"], "k": 0.7, "a": 0.4},
            {"of": "unemployed", "by": ["state"], "k": 0.4, "a": 0.3},
        ]
        raking = {"method": "raking", "margins": MARGINS}
        household = ["address", "sample_number"]
        return {
            "sample": "{cycle}.parquet",
            "controls": "controls.csv",
            "derive": {
                "age_group": "least(age // 10, 7)",
                "employed": "activity IN (1, 2)",
                "unemployed": "activity IN (3, 4)",
                "labour_force": "activity BETWEEN 1 AND 4",
            },
            "design": {
                "id": ["state", *household, "line"],
                "strata": "state",
                "psu": household,
                "weight": "weight",
            },
            "panel": {"start": MONTHS[0], "wave": "wave", "entering": [1, 5]},
            "steps": [{"calibrate": raking | {"composite": {"method": "ak", "totals": totals}}}],
            "replicates": {"method": "bootstrap", "count": self.replicates},
            "estimates": [
                {"name": "employed", "total": "employed"},
                {"name": "unemployed", "total": "unemployed"},
                {"name": "rate", "ratio": ["unemployed", "labour_force"]},
                {"name": "state_employed", "total": "employed", "by": ["state"]},
                {"name": "state_unemployed", "total": "unemployed", "by": ["state"]},
            ],
        }

    def write(self, folder: Path) -> Path:
        """Returns the recipe's path."""
        folder.mkdir(parents=True, exist_ok=True)
        for month, name in enumerate(MONTHS):
            self.sample(month).to_parquet(folder / f"{name}.parquet")
        self.controls().to_csv(folder / "controls.csv", index=False)
        (folder / "survey.yaml").write_text(yaml.safe_dump(self.recipe(), sort_keys=False))
        return folder / "survey.yaml"
