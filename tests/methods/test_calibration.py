"""Every calibration method and option."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import reference
from support import (
    ELIGIBILITY,
    NONRESPONSE,
    controls_for,
    make_controls,
    make_recipe,
    make_sample,
    replicate_matrix,
    weigh,
)

SAMPLE = make_sample(households=14).assign(
    size=lambda s: s.groupby("household")["id"].transform("size"), signed=lambda s: s["x"] - 8
)
RESPONDED = (SAMPLE["outcome"] == "rr").to_numpy()
MARGINS = [["sex", "age"], "region"]
CASES = {
    "poststratify": {"method": "poststratify", "margins": [["sex", "region"]]},
    "poststratify overall": {"method": "poststratify", "margins": ["sex"], "overall": True},
    "poststratify scale": {"method": "poststratify", "margins": ["sex"], "scale": "z"},
    "poststratify cluster": {"method": "poststratify", "margins": ["sex"], "cluster": "household"},
    "raking": {"method": "raking", "margins": MARGINS},
    "raking overlapping": {"method": "raking", "margins": [["sex", "age"], ["age", "region"]]},
    "raking total": {"method": "raking", "margins": ["sex"], "totals": ["x"]},
    "raking bounds": {
        "method": "raking",
        "margins": MARGINS,
        "totals": ["x"],
        "bounds": [0.8, 1.6],
    },
    "raking cluster": {"method": "raking", "margins": MARGINS, "cluster": "household"},
    "raking frame": {"method": "raking", "margins": MARGINS, "controls_cover": "frame"},
    "linear": {"method": "linear", "margins": MARGINS, "totals": ["x", "z"], "overall": True},
    "linear overall": {"method": "linear", "overall": True},
    "linear no intercept": {"method": "linear", "totals": ["x"]},
    "linear signed": {"method": "linear", "totals": ["signed"], "overall": True},
    "linear total by": {"method": "linear", "totals": [{"of": "x", "by": ["region"]}, "x"]},
    "linear scale": {"method": "linear", "margins": MARGINS, "totals": ["x"], "scale": "x"},
    "linear bounds": {
        "method": "linear",
        "margins": MARGINS,
        "totals": ["x"],
        "bounds": [0.8, 1.6],
    },
    "linear everything": {
        "method": "linear",
        "margins": MARGINS,
        "totals": ["x"],
        "cluster": "household",
        "scale": "size",
        "controls_cover": "frame",
    },
    "logit": {"method": "logit", "margins": MARGINS, "totals": ["x"], "bounds": [0.5, 2]},
    "logit cluster": {
        "method": "logit",
        "margins": MARGINS,
        "bounds": [0, 3],
        "cluster": "household",
    },
}
ESTIMATORS = ["replicate", "linearized", "taylor", "jackknife_linearized"]


def calibrated(settings, sample=SAMPLE, controls=None, **changes):
    return weigh(sample, controls, steps=[{"calibrate": settings}], **changes)


@pytest.mark.parametrize("case", CASES)
def test_weights_and_variances_match_the_reference(case):
    steps = [ELIGIBILITY, NONRESPONSE, {"calibrate": CASES[case]}]
    recipe = make_recipe(steps=steps)
    expected = reference.Survey(recipe, SAMPLE, controls_for(recipe, SAMPLE))
    result = weigh(SAMPLE, steps=steps, variance=ESTIMATORS)
    assert_allclose(result.weights["weight"], expected.weights, rtol=1e-8)
    replicated = [expected.reweigh(factors) for factors in expected.jackknife()[0]]
    assert_allclose(replicate_matrix(result).T, replicated, rtol=1e-8)
    for name, rows in result.estimates.groupby("variance"):
        assert_allclose(rows["value"], expected.values, rtol=1e-9)
        assert_allclose(rows["se"] ** 2, expected.variance(name), rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_bounds_that_bind_hold_in_every_replicate_and_in_the_pullback(method):
    settings = {"method": method, "totals": ["x"], "overall": True, "bounds": [1.1, 1.7]}
    controls = make_controls(SAMPLE, [], ["x"], overall=True)
    controls.loc[controls["of"] == "x", "total"] *= 1.04
    result = calibrated(settings, controls=controls, variance="linearized")
    factors = (result.weights["weight"] / result.weights["base"])[RESPONDED]
    assert factors.max() == pytest.approx(1.7)
    base, final = (replicate_matrix(r)[RESPONDED] for r in (weigh(SAMPLE, steps=[]), result))
    assert (final >= 1.1 * base - 1e-9).all()
    assert (final <= 1.7 * base + 1e-9).all()
    # The reference starts from a factor of 1, so give it weights for which that is in bounds.
    recipe = make_recipe(steps=[{"calibrate": settings | {"bounds": [1.1 / 1.5, 1.7 / 1.5]}}])
    lifted = SAMPLE.assign(base_weight=1.5 * SAMPLE["base_weight"])
    expected = reference.Survey(recipe, lifted, controls)
    assert_allclose(result.weights["weight"], expected.weights, rtol=1e-8)
    assert_allclose(result.estimates["se"] ** 2, expected.linearized(), rtol=1e-6)


def test_poststratification_multiplies_by_the_known_count_over_its_estimate():
    controls = pd.DataFrame({"sex": ["f", "m"], "total": [9000, 7000]})
    result = calibrated({"method": "poststratify", "margins": ["sex"]}, controls=controls)
    d = SAMPLE["base_weight"] * RESPONDED
    known = SAMPLE["sex"].map({"f": 9000, "m": 7000})
    assert_allclose(result.weights["weight"], d * known / d.groupby(SAMPLE["sex"]).transform("sum"))


def test_a_total_scaled_by_itself_gives_the_ratio_estimator():
    controls = pd.DataFrame({"of": ["x"], "total": [150_000]})
    result = calibrated({"method": "linear", "totals": ["x"], "scale": "x"}, controls=controls)
    d = SAMPLE["base_weight"] * RESPONDED
    assert_allclose(result.weights["weight"], d * 150_000 / (d @ SAMPLE["x"]))


@pytest.mark.parametrize("population", [1e-3, 6e7, 8e9])
def test_raking_from_weights_of_one_equals_iterative_proportional_fitting(population):
    shares = {"sex": {"f": 0.9, "m": 0.1}, "region": {"East": 0.001, "North": 0.299, "West": 0.7}}
    controls = pd.DataFrame(
        {column: code, "total": share * population}
        for column in shares
        for code, share in shares[column].items()
    )
    sample = SAMPLE.assign(base_weight=1)
    result = calibrated({"method": "raking", "margins": list(shares)}, sample, controls)
    w = pd.Series(1.0 * RESPONDED)
    for column in [*shares] * 30:
        known = sample[column].map(shares[column]) * population
        w *= known / w.groupby(sample[column]).transform("sum")
    assert_allclose(result.weights["weight"], w, rtol=1e-8)
    assert_allclose(replicate_matrix(result).sum(axis=0), population, rtol=1e-9)


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_redundant_controls_that_agree_change_nothing(method):
    lean = calibrated({"method": method, "margins": MARGINS})
    full = calibrated({"method": method, "margins": [*MARGINS, "sex", "age"], "overall": True})
    assert_allclose(replicate_matrix(full), replicate_matrix(lean), rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_an_auxiliary_changes_nothing(unit):
    settings = {"method": "raking", "margins": MARGINS, "totals": ["x"]}
    rescaled = calibrated(settings, SAMPLE.assign(x=SAMPLE["x"] * unit), variance=ESTIMATORS)
    plain = calibrated(settings, variance=ESTIMATORS)
    assert_allclose(rescaled.estimates["se"], plain.estimates["se"], rtol=1e-6)


@pytest.mark.parametrize("origin", [1e3, 1e5])
def test_the_origin_of_an_auxiliary_changes_nothing(origin):
    settings = {"method": "linear", "margins": MARGINS, "totals": ["x"]}
    moved = calibrated(settings, SAMPLE.assign(x=SAMPLE["x"] + origin), variance=ESTIMATORS)
    plain = calibrated(settings, variance=ESTIMATORS)
    assert_allclose(moved.estimates["se"], plain.estimates["se"], rtol=1e-4)


def test_a_control_total_of_zero_can_be_met_by_values_of_both_signs():
    controls = pd.DataFrame({"of": [None, "signed"], "total": [15_000, 0]})
    result = calibrated(CASES["linear signed"], controls=controls)
    assert_allclose(SAMPLE["signed"] @ replicate_matrix(result), 0, atol=1e-9 * 15_000)


def test_totals_of_both_signs_that_add_to_zero_agree_with_their_sum():
    controls = pd.DataFrame(
        {"region": ["East", "North", "West", None], "of": "signed", "total": [0.1, 0.2, -0.3, 0]}
    )
    settings = {"method": "linear", "totals": [{"of": "signed", "by": ["region"]}, "signed"]}
    weights = calibrated(settings, controls=controls).weights["weight"]
    totals = (weights * SAMPLE["signed"]).groupby(SAMPLE["region"]).sum()
    assert_allclose(totals, [0.1, 0.2, -0.3], atol=1e-8)


def test_a_cluster_shares_one_factor_even_where_incoming_weights_differ():
    weights = weigh(SAMPLE, steps=[NONRESPONSE, {"calibrate": CASES["raking cluster"]}]).weights
    factors = (weights["weight"] / weights["nonresponse"])[RESPONDED]
    assert factors.groupby(SAMPLE["household"]).agg(np.ptp).max() < 1e-12


@pytest.mark.parametrize(("cover", "kept"), [("eligible", {"rr"}), ("frame", {"rr", "in"})])
def test_only_the_units_that_controls_cover_keep_weight(cover, kept):
    weights = calibrated(CASES["raking"] | {"controls_cover": cover}).weights["weight"]
    assert set(SAMPLE["outcome"][weights != 0]) == kept


def test_a_control_total_has_zero_variance():
    estimates = [{"name": "x", "total": "x"}]
    rows = calibrated(CASES["logit"], estimates=estimates, variance=ESTIMATORS).estimates
    assert (rows["se"] < 1e-8 * rows["value"]).all()
