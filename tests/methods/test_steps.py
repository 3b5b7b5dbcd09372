"""Class steps, and steps in any order."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import reference
from support import (
    ELIGIBILITY,
    NONRESPONSE,
    RAKING,
    controls_for,
    make_recipe,
    make_sample,
    replicate_matrix,
    weigh,
)

SAMPLE = make_sample()
LINEAR = {"calibrate": {"method": "linear", "totals": ["x"], "overall": True}}
FRAME = {"calibrate": {"method": "poststratify", "margins": ["age"], "controls_cover": "frame"}}
ORDERS = [
    *map(list, permutations([ELIGIBILITY, NONRESPONSE, RAKING])),
    [NONRESPONSE, ELIGIBILITY],
    [ELIGIBILITY, {"nonresponse": {"classes": ["region", "age"]}}, NONRESPONSE],
    [ELIGIBILITY, NONRESPONSE, FRAME, RAKING, LINEAR],
    [LINEAR, FRAME],
]


def test_receivers_take_on_the_weight_of_donors():
    sample = pd.DataFrame(
        {"id": range(5), "w": [10, 20, 30, 40, 25], "outcome": ["rr", "rr", "nr", "in", "uk"]}
    )
    weights = weigh(
        sample,
        design={"id": "id", "weight": "w"},
        steps=["eligibility", "nonresponse"],
        replicates=None,
        estimates=None,
    ).weights
    # 125 / 100 for the known, then (37.5 + 37.5) / 37.5 for the respondents.
    assert_allclose(weights["eligibility"], [12.5, 25, 37.5, 50, 0])
    assert_allclose(weights["nonresponse"], [25, 50, 0, 50, 0])


@pytest.mark.parametrize("steps", ORDERS)
def test_steps_in_any_order_match_the_reference_at_every_stage_and_replicate(steps):
    recipe = make_recipe(steps=steps)
    expected = reference.Survey(recipe, SAMPLE, controls_for(recipe, SAMPLE))
    result = weigh(SAMPLE, steps=steps, variance=["replicate", "linearized"])
    assert_allclose(result.weights.iloc[:, 1:-1].T, expected.stages, rtol=1e-8)
    replicated = [expected.reweigh(factors) for factors in expected.jackknife()[0]]
    assert_allclose(replicate_matrix(result).T, replicated, rtol=1e-8)
    for name, rows in result.estimates.groupby("variance"):
        assert_allclose(rows["se"] ** 2, expected.variance(name), rtol=1e-6)


def test_stages_are_named_for_their_kind_unless_given_a_name():
    steps = [{"name": "screening", **ELIGIBILITY}, NONRESPONSE, RAKING, LINEAR]
    columns = list(weigh(SAMPLE, steps=steps).weights)
    assert columns == [
        "id",
        "base",
        "screening",
        "nonresponse",
        "calibrate",
        "calibrate_2",
        "weight",
    ]


def test_a_class_is_needed_only_for_units_that_the_step_touches():
    sample = SAMPLE.assign(sex=SAMPLE["sex"].where(SAMPLE["outcome"].isin(["rr", "nr"])))
    steps = [ELIGIBILITY, NONRESPONSE]
    assert weigh(sample, steps=steps).weights.equals(weigh(SAMPLE, steps=steps).weights)


def test_classes_whose_codes_would_join_to_the_same_text_stay_apart():
    female = SAMPLE["sex"] == "f"
    sample = SAMPLE.assign(a=np.where(female, "1", "11"), b=np.where(female, "11", "1"))
    crossed = weigh(sample, steps=[{"nonresponse": {"classes": ["a", "b"]}}])
    assert_allclose(crossed.weights["weight"], weigh(sample, steps=[NONRESPONSE]).weights["weight"])


def test_a_class_that_a_replicate_removes_entirely_is_no_failure():
    result = weigh(SAMPLE, steps=[{"nonresponse": {"classes": ["stratum", "psu"]}}])
    base = replicate_matrix(weigh(SAMPLE, steps=[]))
    assert_allclose(replicate_matrix(result).sum(axis=0), base.sum(axis=0))


def test_weight_left_with_nonrespondents_is_noted():
    assert any("totals are too low" in note for note in weigh(SAMPLE, steps=[]).notes)
    assert not weigh(SAMPLE).notes
