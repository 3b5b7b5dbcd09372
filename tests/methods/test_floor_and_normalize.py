"""A trim's floor, and scaling to a mean of 1, against root finding and finite differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import reference
from support import NONRESPONSE, RAKING, make_recipe, make_sample, refusal, replicate_matrix, weigh

SAMPLE = make_sample(4, psus=[3, 5, 4])
PLAIN = {"design": {"id": "id", "weight": "w"}, "status": None, "replicates": None, "estimates": []}
ZEROING = {"calibrate": {"method": "linear", "totals": "balance", "bounds": [0, 9]}}


def weights_of(*weights):
    return pd.DataFrame({"id": range(len(weights)), "w": weights})


def limited(d, copies, floor, cap):
    def at(a):
        return np.where(d > 0, np.clip(a * d, floor * copies, cap * copies), 0)

    return at(optimize.brentq(lambda a: at(a).sum() - d.sum(), 0, 1e9, xtol=1e-15, maxiter=500))


@pytest.mark.parametrize(("floor", "cap"), [(25, 55), (33, 46), (30, None)])
def test_weights_replicates_and_derivatives_match_root_finding(floor, cap):
    def by_hand(factors):
        copies = known.psus @ factors
        w = known.base * copies
        for sex in "fm":
            inside = ((SAMPLE.sex == sex) & (SAMPLE.outcome != "in")).to_numpy()
            w[inside] = limited(w[inside], copies[inside], floor, cap or 1e9)
        return w

    known = reference.Survey(make_recipe(steps=[]), SAMPLE, None)
    known.reweigh = by_hand
    steps = [{"trim": {"floor": floor, "value": cap, "classes": "sex"}}]
    result = weigh(SAMPLE, steps=steps, variance="linearized")
    assert_allclose(result.weights.weight, by_hand(np.ones(12)), rtol=1e-10)
    expected = np.array([by_hand(factors) for factors in known.jackknife()[0]])
    assert_allclose(replicate_matrix(result), expected.T, rtol=1e-10)
    assert_allclose(result.estimates.se**2, known.linearized(), rtol=1e-5)


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.floats(0.01, 0.999), st.floats(1.001, 8), st.floats(0.1, 3))
def test_any_limits_about_the_mean_are_met_by_skewed_weights(seed, low, high, skew):
    random = np.random.default_rng(seed)
    d = random.choice(random.lognormal(0, skew, 25), 30)
    floor, cap = low * d.mean(), high * d.mean()
    found = weigh(weights_of(*d), steps=[{"trim": {"floor": floor, "value": cap}}], **PLAIN)
    assert_allclose(found.weights.weight, limited(d, 1, floor, cap), rtol=1e-9)
    assert f"moving {np.abs(found.weights.weight - d).sum() / 2 / d.sum():.2%}" in found.notes[0]


@pytest.mark.parametrize(
    ("weights", "limits", "expected"),
    [
        ((1, 9), {"floor": 4, "value": 6}, (4, 6)),
        ((1, 2, 9), {"floor": 4}, (4, 4, 4)),
        ((0.1, 0.1, 0.1), {"floor_quantile": 0.1, "quantile": 0.9}, (0.1, 0.1, 0.1)),
    ],
)
def test_every_unit_may_end_at_a_limit(weights, limits, expected):
    found = weigh(weights_of(*weights), steps=[{"trim": limits}], **PLAIN)
    assert_allclose(found.weights.weight, expected)


def test_a_floor_from_the_weights_is_found_again_in_every_replicate():
    sample = make_sample(4, 6, psus=2).assign(outcome="rr")
    changes = {"replicates": {"method": "bootstrap", "count": 10}}
    steps, d = [{"trim": {"floor_quantile": 0.2, "times_median": 1.3}}], sample.base_weight.values
    before = replicate_matrix(weigh(sample, steps=[], **changes))
    after = replicate_matrix(weigh(sample, steps=steps, **changes))
    for incoming, outgoing in zip(before.T, after.T, strict=True):
        copies = np.round(incoming / d).astype(int)
        floor, median = np.quantile(np.repeat(d, copies), [0.2, 0.5])
        assert_allclose(outgoing, limited(incoming, copies, floor, 1.3 * median), rtol=1e-9)
    steps = [{"trim": {"floor_quantile": 0.2, "value": 55}}]
    assert "its floor is a quantile" in refusal(sample, steps=steps, variance="linearized")


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({}, "or a floor alone"),
        ({"floor": 5, "value": 5}, "below the cap"),
        ({"floor_quantile": 0.6, "quantile": 0.5}, "below the cap"),
        ({"floor": 1, "floor_quantile": 0.1}, "not both"),
        ({"floor": 9, "quantile": 0.5}, "the floor, 9, is above the cap, 2,"),
        ({"floor": 4.5}, "class all units is below the floor"),
    ],
)
def test_limits_that_cannot_hold_are_refused(limits, message):
    assert message in refusal(weights_of(1, 2, 9), steps=[{"trim": limits}], **PLAIN)


def test_a_weight_of_0_is_not_lifted_takes_no_excess_and_counts_in_no_mean():
    """The calibration gives the weights 0, 1, 2 and 3."""
    sample = weights_of(1, 1, 1, 1).assign(balance=[-2, 0, 1, 2])
    controls = pd.DataFrame({"of": ["balance"], "total": [8]})

    def after(step):
        return weigh(sample, controls, steps=[ZEROING, step], **PLAIN).weights.weight

    assert_allclose(after({"trim": {"floor": 1.75}}), [0, 1.75, 1.75, 2.5])
    assert_allclose(after("normalize"), [0, 0.5, 1, 1.5])
    steps = [ZEROING, {"trim": {"value": 1.75}}]
    assert "nowhere to go" in refusal(sample, controls, steps=steps, **PLAIN)


def test_normalizing_gives_every_replicate_the_factors_of_the_full_sample():
    variance = ["replicate", "linearized"]
    estimates = [{"name": kind, kind: "y", "by": "region"} for kind in ("total", "mean")]
    before, after = (
        weigh(SAMPLE, steps=[NONRESPONSE, RAKING, *more], variance=variance, estimates=estimates)
        for more in ([], [{"normalize": {"classes": "region"}}])
    )
    weights = before.weights.weight
    means = SAMPLE.region.map(weights[weights > 0].groupby(SAMPLE.region).mean()).to_numpy()
    assert_allclose(after.weights.weight, weights / means)
    assert_allclose(replicate_matrix(after), replicate_matrix(before) / means[:, None])
    assert_allclose(after.estimates.cv, before.estimates.cv)


def test_normalized_weights_have_the_design_effects_of_weights_that_count_nothing():
    """Weights that average under 1 count nothing. A later calibration makes them counts again."""
    small = SAMPLE.assign(base_weight=SAMPLE.base_weight / 100)
    before = weigh(small, steps=[NONRESPONSE]).estimates.deff
    assert_allclose(weigh(SAMPLE, steps=[NONRESPONSE, "normalize"]).estimates.deff, before)
    counts = weigh(SAMPLE, steps=[RAKING]).estimates.deff
    assert_allclose(weigh(SAMPLE, steps=["normalize", RAKING]).estimates.deff, counts)


def test_normalizing_is_not_said_to_undo_a_calibration_and_hides_no_trim():
    def undone(*steps):
        return [note for note in weigh(SAMPLE, steps=list(steps)).notes if "Later steps" in note]

    by_region, trim = {"normalize": {"classes": "region"}}, {"trim": {"quantile": 0.8}}
    assert not undone(RAKING, "normalize", RAKING, by_region)
    assert undone(RAKING, "normalize", trim) == undone(RAKING, trim) != []


def test_weights_that_add_to_less_than_0_cannot_be_normalized():
    sample, controls = weights_of(1, 1).assign(x=[1, 2]), pd.DataFrame({"of": ["x"], "total": [-9]})
    steps = [{"calibrate": {"method": "linear", "totals": "x"}}, "normalize"]
    assert "no positive factor" in refusal(sample, controls, steps=steps, **PLAIN)
