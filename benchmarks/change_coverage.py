"""How often the interval for a change covers the truth, in a simulated rotating panel.

Usage: python -m benchmarks.change_coverage [SAMPLES]
"""

import sys

import numpy as np
import pandas as pd

import steelyard

STRATA, FRAME, DRAWN, ROTATED, PEOPLE, SEEN = 12, 200, 6, 2, 60, 15
RECIPE = {
    "design": {"id": "id", "strata": "stratum", "psu": "psu", "weight": "weight_0"},
    "status": {"column": "responds", "respondent": [1], "nonrespondent": [0]},
    "steps": [
        {"nonresponse": {"classes": ["young"]}},
        {"calibrate": {"method": "raking", "margins": ["young", "sex"]}},
    ],
    "replicates": {"method": "bootstrap", "count": 200},
    "estimates": [{"name": "employed", "total": "employed"}, {"name": "pay", "mean": "pay"}],
}


def population(random: np.random.Generator) -> list[pd.DataFrame]:
    """Two months of the same people, most of whom keep their jobs."""
    size = STRATA * FRAME * PEOPLE
    psu = np.arange(size) // PEOPLE
    people = pd.DataFrame({"id": range(size), "psu": psu, "stratum": psu // FRAME})
    people = people.assign(young=random.random(size) < 0.3, sex=random.integers(2, size=size))
    local, luck = random.normal(0, 0.4, STRATA * FRAME)[psu], random.normal(size=size)
    months = []
    for trend in (0.3, 0.33):
        luck = 0.9 * luck + np.sqrt(1 - 0.81) * random.normal(size=size)
        prospects = luck + local + trend - 0.5 * people.young
        months.append(people.assign(employed=1 * (prospects > 0), pay=np.exp(7 + 0.3 * prospects)))
    return months


def main(samples: int) -> None:
    random = np.random.default_rng(1)
    months = population(random)
    truth = [
        months[1].employed.sum() - months[0].employed.sum(),
        months[1].pay.mean() - months[0].pay.mean(),
    ]
    controls = pd.concat(
        months[0].groupby(by).size().reset_index(name="total") for by in ("young", "sex")
    )
    covered, tables = [], []
    for _ in range(samples):
        order = random.random((STRATA, FRAME)).argsort(axis=1)[:, : DRAWN + ROTATED]
        psus = order + FRAME * np.arange(STRATA)[:, None]
        units = (
            PEOPLE * psus[:, :, None] + random.random((*psus.shape, PEOPLE)).argsort()[:, :, :SEEN]
        )
        results = []
        for month, first in zip(months, (0, ROTATED), strict=True):
            sample = month.iloc[units[:, first : first + DRAWN].ravel()]
            responds = 1 * (random.random(len(sample)) < 0.9 - 0.2 * sample.young)
            sample = sample.assign(responds=responds, weight_0=FRAME / DRAWN * PEOPLE / SEEN)
            results.append(steelyard.weigh(RECIPE, sample=sample, controls=controls))
        tables.append(table := steelyard.change(*results))
        covered.append((table.lower <= truth) & (truth <= table.upper))
    summary = pd.concat(tables).groupby("name")
    for row, (name, runs) in enumerate(summary):
        print(
            f"{name}: covered {np.mean(covered, axis=0)[row]:.1%} of {samples:,}; true se "
            f"{runs.change.std():.4g}, mean se {runs.se.mean():.4g}, ignoring the overlap "
            f"{runs.se_independent.mean():.4g}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
