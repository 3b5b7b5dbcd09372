"""A small, awkward rotating panel, and its composite weights worked out a second time."""

import numpy as np
import pandas as pd

import steelyard

MONTHS = ["2026-01", "2026-02", "2026-03", "2026-04"]
WAVES = 3
PANEL = {"start": MONTHS[0], "wave": "wave", "entering": [1]}
CONTROLS = pd.DataFrame(
    [
        {"cycle": cycle, "sex": sex, "total": total + 40 * month}
        for month, cycle in enumerate(MONTHS)
        for sex, total in (("f", 4200), ("m", 3900))
    ]
)


def make_panel(seed=1, slots=(3, 6, 9), people=9):
    """Each month's sample. A slot's PSU stays for three months, and some of its people move out."""
    random = np.random.default_rng(seed)
    stratum = np.repeat(np.arange(len(slots)), np.array(slots) * people)
    place, size, samples = np.arange(stratum.size), stratum.size, []
    slot = place // people
    sex, luck, weight = np.zeros((3, size))
    for month in range(len(MONTHS)):
        turn, wave = np.divmod(month + slot, WAVES)
        new = (wave == 0) | (month == 0)
        sex = np.where(new, random.integers(2, size=size), sex)
        weight = np.where(new, random.uniform(20, 80, size)[place // 3], weight)
        luck = np.where(new | (random.random(size) < 0.15), random.random(size), luck)
        sample = pd.DataFrame(
            {
                "id": turn * size + place,
                "household": (turn * size + place) // 3,
                "stratum": stratum,
                "slot": slot,
                "psu": 100 * turn + slot,
                "wave": wave + 1,
                "base_weight": weight,
                "sex": np.where(sex == 1, "f", "m"),
                "outcome": np.where(random.random(size) < 0.88, "rr", "nr"),
                "employed": 1 * (luck < 0.6),
                "job": np.select([luck < 0.3, luck < 0.6], ["full", "part"], "none"),
                "pay": np.round(1000 * np.exp(luck + random.normal(0, 0.1, size)), 2),
            }
        )
        samples.append(sample[random.random(size) < 0.96].sample(frac=1, random_state=month))
    return [sample.reset_index(drop=True) for sample in samples]


def panel_recipe(composite=None, calibrate=(), **changes):
    step = {"method": "linear", "margins": ["sex"], **dict(calibrate)}
    recipe = {
        "survey": "panel",
        "design": {"id": "id", "strata": "stratum", "psu": "psu", "weight": "base_weight"},
        "status": {"column": "outcome", "respondent": ["rr"], "nonrespondent": ["nr"]},
        "panel": PANEL,
        "steps": [{"nonresponse": {}}, {"calibrate": step | {"composite": composite}}],
        "replicates": {"method": "bootstrap", "count": 30},
        "estimates": [
            {"name": "employed", "total": "employed"},
            {"name": "pay", "mean": "pay", "by": ["sex"]},
        ],
    }
    return {key: value for key, value in (recipe | changes).items() if value is not None}


def weigh_panel(recipe, samples, controls=CONTROLS):
    results = []
    for cycle, sample in zip(MONTHS, samples, strict=False):
        previous = results[-1] if results and "panel" in recipe else None
        results.append(
            steelyard.weigh(recipe, cycle, sample=sample, controls=controls, previous=previous)
        )
    return results


def all_weights(result):
    """Units by the full sample and then each replicate."""
    return np.c_[result.weights.weight, result.replicate_weights().filter(like="rep_")]


def linear_calibration(d, x, totals):
    return d * (1 + x @ np.linalg.lstsq(x.T @ (d[:, None] * x), totals - d @ x, rcond=None)[0])


def adjusted(sample, factors=1):
    """The weights after a nonresponse step with one class."""
    d, responds = sample.base_weight.to_numpy() * factors, (sample.outcome == "rr").to_numpy()
    return d * responds * d.sum() / d[responds].sum()


def margins(sample, cycle):
    totals = CONTROLS[CONTROLS.cycle == cycle].total.to_numpy(float)
    return np.c_[sample.sex == "f", sample.sex == "m"].astype(float), totals
