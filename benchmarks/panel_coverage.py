"""How often a series' intervals cover the truth in a rotating panel, and what compositing gains.

Usage: python -m benchmarks.panel_coverage [YEARS [ak]]

People come from a model, so the truth is known exactly. A PSU stays for six months, and a sixth
of each stratum's PSUs are replaced every month.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import steelyard

MONTHS = [f"2026-{month:02}" for month in range(1, 13)]
WAVES, SLOTS, PEOPLE, POPULATION = 6, (30, 36, 42, 48, 60), 5, 1_000_000
YOUNG, PERSISTENCE, BETWEEN_PSUS = 0.3, 0.98, 0.35
TREND = 0.4 + 0.1 * np.sin(np.arange(len(MONTHS)) / 2)
SERIES = {"level": (1, 0), "monthly change": (1, 1), "three-month average": (3, 0)}
COMPOSITES = {
    "direct": None,
    "regression": {"totals": ["employed"]},
    "ak": {"method": "ak", "totals": [{"of": "employed", "k": 0.7, "a": 0.4}]},
}
CONTROLS = pd.DataFrame(
    [
        {"young": young, "total": POPULATION * share}
        for young, share in enumerate((1 - YOUNG, YOUNG))
    ]
    + [{"wave": wave + 1, "total": POPULATION / WAVES} for wave in range(WAVES)]
)


def recipe(composite: dict[str, Any] | None, seed: int) -> dict[str, Any]:
    steps = [{"nonresponse": {"classes": ["young"]}}]
    calibrate = {"method": "linear", "margins": ["young"]}
    if composite and "method" in composite:
        # The AK formula takes each wave for an equal part of the population.
        steps.append({"calibrate": {"method": "linear", "margins": ["young", "wave"]}})
    return {
        "design": {"id": "id", "strata": "stratum", "psu": "psu", "weight": "base_weight"},
        "panel": {"start": MONTHS[0], "wave": "wave", "entering": [1]},
        "status": {"column": "responds", "respondent": [1], "nonrespondent": [0]},
        "steps": [*steps, {"calibrate": calibrate | {"composite": composite}}],
        "replicates": {"method": "bootstrap", "count": 200, "seed": seed},
        "estimates": [{"name": "employed", "total": "employed"}],
    }


def truth() -> pd.Series:
    spread = np.hypot(1, BETWEEN_PSUS)
    rates = (1 - YOUNG) * ndtr(TREND / spread) + YOUNG * ndtr((TREND - 0.5) / spread)
    return pd.Series(POPULATION * rates, MONTHS)


def year(random: np.random.Generator) -> list[pd.DataFrame]:
    stratum = np.repeat(np.arange(len(SLOTS)), np.array(SLOTS) * PEOPLE)
    place, size, samples = np.arange(stratum.size), stratum.size, []
    slot = place // PEOPLE
    young, local, luck, reluctance = np.zeros((4, size))
    for month, trend in enumerate(TREND):
        turn, wave = np.divmod(month + slot % WAVES, WAVES)
        new = (wave == 0) | (month == 0)
        drifted = PERSISTENCE * luck + np.sqrt(1 - PERSISTENCE**2) * random.normal(size=size)
        luck = np.where(new, random.normal(size=size), drifted)
        young = np.where(new, random.random(size) < YOUNG, young)
        local = np.where(new, random.normal(0, BETWEEN_PSUS, size)[slot], local)
        reluctance = np.where(new | (random.random(size) < 0.3), random.random(size), reluctance)
        columns = {"id": turn * size + place, "stratum": stratum, "psu": turn * size + slot}
        columns |= {
            "wave": wave + 1,
            "young": young,
            "responds": 1 * (reluctance > 0.1 + 0.15 * young),
        }
        columns["base_weight"] = POPULATION / len(SLOTS) / PEOPLE / np.array(SLOTS)[stratum]
        columns["employed"] = 1 * (luck + local + trend - 0.5 * young > 0)
        samples.append(pd.DataFrame(columns))
    return samples


def errors(samples: list[pd.DataFrame], seed: int, method: str) -> pd.DataFrame:
    tables = []
    for estimator in ("direct", method):
        results: list[steelyard.Result] = []
        for cycle, sample in zip(MONTHS, samples, strict=True):
            given = {
                "sample": sample,
                "controls": CONTROLS,
                "previous": next(reversed(results), None),
            }
            results.append(steelyard.weigh(recipe(COMPOSITES[estimator], seed), cycle, **given))
        for measure, (average, change) in SERIES.items():
            rows = steelyard.series(results, average, change).set_index("cycle")
            levels = truth().rolling(average).mean()
            true = (levels.diff(change) if change else levels)[rows.index]
            covered = (rows.lower <= true) & (true <= rows.upper)
            found = {"error": rows.value - true, "se": rows.se, "covered": covered, "year": seed}
            tables.append(pd.DataFrame(found).assign(estimator=estimator, measure=measure))
    return pd.concat(tables)


def main(years: int, method: str = "regression") -> None:
    random = np.random.default_rng(1)
    found = pd.concat(errors(year(random), seed, method) for seed in range(years))
    print("| Estimate | Estimator | Covered | True error | Standard error | Of the direct |")
    print("| --- " * 6 + "|")
    for measure, of_measure in found.groupby("measure", sort=False):
        direct = np.sqrt((of_measure.error[of_measure.estimator == "direct"] ** 2).mean())
        for estimator, rows in of_measure.groupby("estimator", sort=False):
            actual, stated = np.sqrt((rows.error**2).mean()), np.sqrt((rows.se**2).mean())
            noise = rows.groupby("year").covered.mean().sem()
            print(
                f"| {measure} | {estimator} | {rows.covered.mean():.1%} ± {100 * noise:.1f} "
                f"| {actual:,.0f} | {stated:,.0f} | {actual / direct:.2f} |"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 600, *sys.argv[2:3])
