"""A synthetic month the size of a national labour force survey.

It has 400 strata of 4 PSUs, 60 eligibility classes, 180 nonresponse classes, and three
overlapping margins with 340 controls.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

STRATA, PSUS, WAVES = 400, 1600, 6
MARGINS = [["province", "sex", "age"], ["region"], ["province", "education"]]


@dataclass(frozen=True)
class Workload:
    units: int = 120_000
    replicates: int = 500
    """Bootstrap replicates; 0 for the jackknife."""
    ages: int = 12
    """95 gives 2,000 controls."""
    continuous: bool = False
    """Adds a trim and a continuous auxiliary, so that no units share a cell."""
    small_areas: int = 0
    """Adds a mean for this many domains."""
    composite: bool = False
    """Makes the months a panel from 2026-01, with a regression composite of two totals."""

    def sample(self, seed: int = 1) -> pd.DataFrame:
        """In a panel `seed` is the month, and a sixth of the units enter with new ids."""
        if not self.composite:
            return self._people(seed)
        people, others = self._people(1), self._people(seed + 2)
        turn, wave = np.divmod(people.id % WAVES + seed, WAVES)
        answers = ["outcome", "labour_force", "employed", "unemployed", "earnings"]
        changes = (wave == 0) | (np.random.default_rng(seed).random(self.units) < 0.1)
        people.loc[changes, answers] = others.loc[changes, answers]
        return people.assign(id=people.id + turn * self.units, wave=wave + 1)

    def _people(self, seed: int) -> pd.DataFrame:
        random, n = np.random.default_rng(seed), self.units
        psu = np.sort(random.integers(PSUS, size=n))
        stratum = psu * STRATA // PSUS
        people = pd.DataFrame({"id": np.arange(n), "stratum": stratum, "psu": psu})
        people["region"] = stratum * 60 // STRATA
        people["province"] = people.region // 6
        for column, size in {"sex": 2, "age": self.ages, "education": 4, "dwelling": 3}.items():
            people[column] = random.integers(size, size=n)
        people["area"] = random.integers(max(self.small_areas, 1), size=n)
        people["base_weight"] = (200 + stratum % 7 * 35) * random.lognormal(0, 0.15, n)
        prosperity = random.normal(0, 0.25, PSUS)[psu]
        people["income"] = random.lognormal(10 + prosperity, 0.4)
        refusing = 0.15 + 0.07 * people.dwelling - 0.04 * prosperity
        lot = random.random((4, n))
        people["outcome"] = np.select(
            [lot[0] < 0.05, lot[0] < 0.125, lot[1] < refusing], ["uk", "in", "nr"], "rr"
        )
        active = lot[2] < 0.88 - 0.5 * (people.age / self.ages - 0.35) ** 2 + 0.1 * prosperity
        jobless = active & (lot[3] < 0.11 - 0.02 * people.education)
        answers = {"labour_force": active, "employed": active & ~jobless, "unemployed": jobless}
        answers["earnings"] = (people.income / 50).round() * answers["employed"]
        responded = people.outcome == "rr"
        return people.assign(**{k: v.astype(float).where(responded) for k, v in answers.items()})

    def controls(self, sample: pd.DataFrame, growth: float = 1.0) -> pd.DataFrame:
        """The frame misses the young and the less educated, so calibration has work to do."""
        missed = 0.25 * (1 - sample.age / self.ages) + 0.03 * (3 - sample.education)
        counted = sample.assign(total=0.9 * growth * sample.base_weight * (1 + missed))
        parts = [
            counted.groupby(by).total.sum().reset_index().astype(dict.fromkeys(by, str))
            for by in MARGINS
        ]
        if self.continuous:
            parts.append(pd.DataFrame({"of": ["income"], "total": [counted.total @ sample.income]}))
        return pd.concat(parts)

    def recipe(self) -> dict[str, Any]:
        raking: dict[str, Any] = {"method": "raking", "margins": MARGINS}
        steps: list[Any] = [
            {"eligibility": {"classes": ["region"]}},
            {"nonresponse": {"classes": ["region", "dwelling"]}},
        ]
        if self.continuous:
            steps.append({"trim": {"quantile": 0.99}})
            raking["totals"] = ["income"]
        panel = {}
        if self.composite:
            raking["composite"] = {"totals": ["employed", "unemployed"]}
            panel["panel"] = {"start": "2026-01", "wave": "wave", "entering": [1]}
        estimates = [
            {"name": "employed", "total": "employed"},
            {"name": "rate", "ratio": ["unemployed", "labour_force"], "by": ["province"]},
            {"name": "earnings", "mean": "earnings", "by": ["sex", "age"]},
        ]
        if self.small_areas:
            estimates.append({"name": "local_earnings", "mean": "earnings", "by": ["area"]})
        bootstrap = {"method": "bootstrap", "count": self.replicates}
        codes = {"respondent": "rr", "nonrespondent": "nr", "ineligible": "in", "unknown": "uk"}
        return {
            "sample": "{cycle}.parquet",
            "controls": "{cycle}.csv",
            "design": {"id": "id", "strata": "stratum", "psu": "psu", "weight": "base_weight"},
            "status": {"column": "outcome", **codes},
            "steps": [*steps, {"calibrate": raking}],
            "replicates": bootstrap if self.replicates else {"method": "jackknife"},
            "estimates": estimates,
            **panel,
        }

    def write(self, folder: Path, cycle: str = "default", seed: int = 1, growth: float = 1) -> Path:
        """Returns the recipe's path."""
        folder.mkdir(parents=True, exist_ok=True)
        sample = self.sample(seed)
        sample.to_parquet(folder / f"{cycle}.parquet")
        self.controls(sample, growth).to_csv(folder / f"{cycle}.csv", index=False)
        (folder / "survey.yaml").write_text(yaml.safe_dump(self.recipe()))
        return folder / "survey.yaml"
