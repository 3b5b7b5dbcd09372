"""Propensities, households, trimming and the forms of controls, against brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import reference
from support import (
    NONRESPONSE,
    RAKING,
    STATUS,
    controls_for,
    make_controls,
    make_recipe,
    make_sample,
    refusal,
    replicate_matrix,
    weigh,
)

SAMPLE = make_sample(4)
RESPONDED = (SAMPLE.outcome == "rr").to_numpy()


def agrees(sample, steps, by_hand, controls=None, linearized=True):
    """`by_hand` takes incoming weights and each unit's replicate factor to outgoing weights."""
    known = reference.Survey(make_recipe(steps=[]), sample, None)
    known.reweigh = lambda f: by_hand(known.base * (known.psus @ f), known.psus @ f)
    result = weigh(sample, controls, steps=steps, variance="linearized" if linearized else None)
    assert_allclose(result.weights.weight, known.reweigh(np.ones(12)), rtol=1e-7)
    expected = np.array([known.reweigh(factors) for factors in known.jackknife()[0]])
    assert_allclose(replicate_matrix(result), expected.T, rtol=1e-7)
    if linearized:
        assert_allclose(result.estimates.se**2, known.linearized(), rtol=1e-5)
    else:
        assert "`replicate`" in refusal(sample, controls, steps=steps, variance="linearized")
    return result


def propensities(d):
    x = np.c_[reference.indicators(SAMPLE, ["region"]), SAMPLE.sex == "f", SAMPLE.x]
    d, beta = d * SAMPLE.outcome.isin(["rr", "nr"]).to_numpy(), np.zeros(5)
    for _ in range(25):
        p = 1 / (1 + np.exp(-x @ beta))
        beta += np.linalg.solve((x.T * d * p * (1 - p)) @ x, (d * (RESPONDED - p)) @ x)
    return p, d


MODEL = {"margins": ["region", "sex"], "auxiliaries": ["x"]}


def test_inverse_propensities_are_refitted_in_every_replicate():
    def by_hand(d, _):
        return np.where(RESPONDED, d / propensities(d)[0], d * (SAMPLE.outcome != "nr"))

    result = agrees(SAMPLE, [{"propensity": MODEL}], by_hand)
    p, d = propensities(SAMPLE.base_weight.to_numpy())
    assert f"R-indicator is {1 - 2 * np.sqrt(np.cov(p, aweights=d, ddof=0)):.3f}" in result.notes[0]


def test_propensity_classes_are_cut_afresh_in_every_replicate():
    def by_hand(d, _):
        p, counted = propensities(d)
        order, w = np.argsort(p), d * (SAMPLE.outcome != "nr").to_numpy()
        fourth = np.empty_like(p)
        fourth[order] = np.floor(
            4 * (np.cumsum(counted[order]) - counted[order] / 2) / counted.sum()
        )
        for inside in (fourth == k for k in range(4)):
            w[inside & RESPONDED] *= counted[inside].sum() / counted[inside & RESPONDED].sum()
        return w

    agrees(SAMPLE, [{"propensity": MODEL | {"groups": 4}}], by_hand, linearized=False)


def test_a_saturated_model_gives_the_class_adjustment_even_where_all_respond():
    sample = SAMPLE.assign(
        outcome=SAMPLE.outcome.mask((SAMPLE.sex == "f") & (SAMPLE.outcome == "nr"), "rr")
    )
    model, classes = (
        weigh(sample, steps=[s]) for s in ({"propensity": {"margins": "sex"}}, NONRESPONSE)
    )
    assert_allclose(replicate_matrix(model), replicate_matrix(classes), rtol=1e-8)


def test_units_that_the_model_says_never_respond_are_refused():
    sample = SAMPLE.assign(gone=1 * ((SAMPLE.outcome == "nr") & (SAMPLE.sex == "f")))
    assert "gone=1 has no respondents" in refusal(
        sample, steps=[{"propensity": {"margins": "gone"}}]
    )
    assert "propensity" in refusal(sample, steps=[{"propensity": {"auxiliaries": "gone"}}])


def test_households_then_persons():
    sample = make_sample(5)
    homes = sample.groupby("household")
    sample["screener"] = homes.outcome.transform("first").replace({"uk": "nr"})
    sample["adults"] = homes.id.transform("size").where(sample.screener == "rr")
    sample["outcome"] = pd.Series(np.where(sample.z < 2.5, "rr", "nr")).where(
        sample.screener == "rr"
    )
    screener = {
        "classes": "region",
        "cluster": "household",
        "status": STATUS | {"column": "screener"},
    }
    share, screened = (
        1 / homes.id.transform("size").to_numpy(),
        (sample.screener == "rr").to_numpy(),
    )

    def by_hand(d, _):
        w = d * (sample.screener != "nr").to_numpy()
        for inside in reference.indicators(sample, ["region"]).T:
            w[inside & screened] *= (d * share)[inside & (sample.screener != "in")].sum() / (
                d * share
            )[inside & screened].sum()
        return reference.ClassStep("nonresponse", {"classes": "sex"}, sample)(
            w * sample.adults.fillna(1).to_numpy()
        )

    agrees(sample, [{"nonresponse": screener}, {"multiply": "adults"}, NONRESPONSE], by_hand)
    assert "different outcomes" in refusal(
        SAMPLE, steps=[{"nonresponse": {"cluster": "household"}}]
    )


def trimmed(d, copies, cap):
    w = d.copy()
    for inside in reference.indicators(SAMPLE, ["sex"]).T & (SAMPLE.outcome != "in").to_numpy():

        def lifted(a, inside=inside):
            return np.minimum(a * d[inside], cap * copies[inside])

        total = d[inside].sum()
        w[inside] = lifted(
            optimize.brentq(lambda a, t=total: lifted(a).sum() - t, 0.5, 50, xtol=1e-14)
        )
    return w


@pytest.mark.parametrize("cap", [55, 44])
def test_trimming_at_a_value_shares_the_excess_within_classes(cap):
    agrees(SAMPLE, [{"trim": {"value": cap, "classes": "sex"}}], lambda d, f: trimmed(d, f, cap))


@pytest.mark.parametrize(("key", "value"), [("quantile", 0.9), ("times_median", 1.3)])
def test_a_cap_from_the_weights_is_found_again_in_every_replicate(key, value):
    sample = make_sample(4, 6, psus=2)
    changes = {"replicates": {"method": "bootstrap", "count": 20}}
    copies = np.c_[
        np.ones(len(sample)),
        replicate_matrix(weigh(sample, steps=[], **changes))
        / sample.base_weight.to_numpy()[:, None],
    ]
    result = weigh(sample, steps=[{"trim": {key: value}}], **changes)
    weights, eligible = (
        np.c_[result.weights.weight, replicate_matrix(result)],
        sample.outcome != "in",
    )
    assert_allclose(weights.sum(axis=0), sample.base_weight @ copies)
    for w, f in zip(weights[eligible].T, copies[eligible].T, strict=True):
        repeated = np.repeat(sample.base_weight[eligible], np.round(f).astype(int))
        cap = np.quantile(repeated, value) if key == "quantile" else value * np.median(repeated)
        assert (w[f > 0] / f[f > 0]).max() == pytest.approx(cap, rel=1e-12)
    assert "`replicate`" in refusal(sample, steps=[{"trim": {key: value}}], variance="linearized")


def test_a_cap_below_the_mean_weight_is_refused():
    assert "nowhere to go" in refusal(SAMPLE, steps=[{"trim": {"value": 30}}])


def test_a_trim_that_undoes_a_calibration_is_noted():
    assert (
        "from the controls of 'calibrate'"
        in weigh(SAMPLE, steps=[RAKING, {"trim": {"value": 75}}]).notes[-1]
    )


@pytest.mark.parametrize("method", ["raking", "linear"])
def test_weight_bounds_hold_the_final_weight_and_meet_the_controls(method):
    settings = RAKING["calibrate"] | {"method": method}
    controls = controls_for({"steps": [RAKING]}, SAMPLE)
    step = reference.Calibration(settings, SAMPLE, controls)
    step.among(RESPONDED)

    def by_hand(d, copies):
        per = np.divide(copies, d, out=np.ones_like(d), where=d > 0)
        step.bounds = 35 * per, 80 * per
        return step(d)

    result = agrees(
        SAMPLE, [{"calibrate": settings | {"weight_bounds": [35, 80]}}], by_hand, controls
    )
    assert_allclose(result.weights.weight[RESPONDED].agg(["min", "max"]), [35, 80])
    conflict = settings | {"weight_bounds": [50, 80], "bounds": [0.5, 2]}
    assert "weight_bounds" in refusal(SAMPLE, controls, steps=[{"calibrate": conflict}])


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_are_of_the_overall_control_or_else_of_each_replicates_weight(whole):
    counts = controls_for({"steps": [RAKING]}, SAMPLE)
    size = counts.total.sum() / 2
    shares = counts.assign(total=whole * counts.total / size)
    step = reference.Calibration(RAKING["calibrate"], SAMPLE, counts)
    step.among(RESPONDED)
    settings = RAKING["calibrate"] | {"shares": True}
    covered = SAMPLE.outcome != "in"
    agrees(
        SAMPLE, [{"calibrate": settings}], lambda d, _: step(d) * d[covered].sum() / size, shares
    )
    known = pd.concat([shares, pd.DataFrame({"total": [size]})])
    agrees(SAMPLE, [{"calibrate": settings | {"overall": True}}], lambda d, _: step(d), known)
    assert "not to 1 or 100" in refusal(SAMPLE, counts, steps=[{"calibrate": settings}])


@given(st.integers(0, 10_000))
def test_rounded_margins_are_rescaled_to_the_first_and_only_on_request(seed):
    sample = make_sample(seed).assign(north=lambda frame: frame.region == "North")
    margins = [["sex", "north"], ["sex", "age"], "region"]
    controls = make_controls(sample, margins).round({"total": 0})
    controls.loc[controls.index[-1], "total"] += 9
    step = {"method": "raking", "margins": margins}
    assert "rescale: true" in refusal(sample, controls, steps=[{"calibrate": step}])
    result = weigh(sample, controls, steps=[{"calibrate": step | {"rescale": True}}])
    assert_allclose(
        result.weights.weight.groupby([sample.sex, sample.north]).sum(), controls.total[:4]
    )
    assert "rescaled margin region" in " ".join(result.notes)
    controls.loc[controls.index[-1], "total"] *= 1.1
    assert "allows 1%" in refusal(sample, controls, steps=[{"calibrate": step | {"rescale": True}}])


def test_controls_in_thousands_negative_weights_and_a_wrong_frame_size_are_noted():
    controls = make_controls(SAMPLE)
    assert "in thousands" in weigh(SAMPLE, controls.assign(total=controls.total / 1000)).notes[0]
    far = make_controls(SAMPLE, [], ["x"], overall=True)
    far.loc[far["of"] == "x", "total"] *= 0.5
    steps = [{"calibrate": {"method": "linear", "totals": ["x"], "overall": True}}]
    assert "is negative for" in weigh(SAMPLE, far, steps=steps).notes[0]
    design = {"id": "id", "weight": "base_weight", "frame_size": "n"}
    assert "`frame_size`" in weigh(SAMPLE.assign(n=300), design=design, replicates=None).notes[0]
