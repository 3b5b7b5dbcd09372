"""`shares` divide all the incoming weight that the controls cover."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from support import make_sample, replicate_matrix, weigh

SAMPLE = make_sample(3, psus=[2, 5, 3])
SAMPLE.loc[SAMPLE.id % 7 == 0, "sex"] = "u"
SHARES = pd.DataFrame({"sex": ["f", "m", "u"], "total": [0.45, 0.35, 0.2]})
STEP = {"method": "raking", "margins": ["sex"], "shares": True, "spread_unknown": "u"}
TOTAL = [{"name": "y", "total": "y"}]


@pytest.mark.parametrize("cover", ["eligible", "frame"])
def test_every_replicate_keeps_the_weight_of_the_units_left_out(cover):
    base = weigh(SAMPLE, steps=[])
    result = weigh(SAMPLE, SHARES, steps=[{"calibrate": STEP | {"controls_cover": cover}}])
    covered = (SAMPLE.outcome != "in") | (cover == "frame")
    assert_allclose(result.weights.weight.sum(), SAMPLE.base_weight[covered].sum())
    sizes = replicate_matrix(base)[covered].sum(axis=0)
    assert_allclose(replicate_matrix(result).sum(axis=0), sizes)
    assert_allclose(replicate_matrix(result)[SAMPLE.sex == "f"].sum(axis=0), sizes * 45 / 80)


@pytest.mark.parametrize("more", [{}, {"bounds": [0.5, 3]}, {"controls_cover": "frame"}])
def test_pullback_matches_finite_differences(more):
    def total(sample):
        recipe = {"steps": [{"calibrate": STEP | more}], "estimates": TOTAL, "replicates": None}
        return weigh(sample, SHARES, **recipe).estimates.iloc[0]

    def slope(members):
        up, down = (SAMPLE.base_weight * (1 + h * members) for h in (1e-3, -1e-3))
        moved = [total(SAMPLE.assign(base_weight=weights)).value for weights in (up, down)]
        return (moved[0] - moved[1]) / 2e-3

    variance = 0
    for stratum, units in SAMPLE.groupby("stratum"):
        slopes = [slope((SAMPLE.stratum == stratum) & (SAMPLE.psu == p)) for p in set(units.psu)]
        variance += len(slopes) * np.var(slopes, ddof=1)
    assert_allclose(total(SAMPLE).se ** 2, variance, rtol=1e-4)


def test_weight_bounds_leave_the_size_and_its_variance_alone():
    step = {"calibrate": STEP | {"weight_bounds": [40, 80]}}
    sample = SAMPLE.assign(y=1.0, eligible=1.0 * (SAMPLE.outcome != "in"))
    found = weigh(sample, SHARES, steps=[step], estimates=TOTAL, replicates=None)
    assert found.weights.weight.max() == pytest.approx(80)
    psus = (sample.base_weight * sample.eligible).groupby([sample.stratum, sample.psu]).sum()
    variance = psus.groupby("stratum").agg(lambda totals: len(totals) * totals.var()).sum()
    assert_allclose(found.estimates[["value", "se"]].iloc[0], [psus.sum(), variance**0.5], 1e-6)
