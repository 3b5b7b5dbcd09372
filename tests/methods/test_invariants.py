"""What must hold for any survey, in the full sample and in every replicate."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reference
from support import (
    ELIGIBILITY,
    NONRESPONSE,
    controls_for,
    make_recipe,
    make_sample,
    replicate_matrix,
    weigh,
)

samples = st.builds(
    make_sample,
    seed=st.integers(0, 10_000),
    psus=st.lists(st.integers(3, 6), min_size=2, max_size=4),
    households=st.just(20),
)
replicate_designs = st.sampled_from(
    [
        {"method": "jackknife"},
        {"method": "grouped_jackknife", "groups": 2},
        {"method": "bootstrap", "count": 15},
    ]
)
calibrations = st.fixed_dictionaries(
    {
        "method": st.sampled_from(["linear", "raking"]),
        "margins": st.sampled_from([["sex"], ["sex", "age", "region"], [["sex", "age"], "region"]]),
        "totals": st.lists(st.sampled_from(["x", "z"]), unique=True),
        "overall": st.booleans(),
        "controls_cover": st.sampled_from(["eligible", "frame"]),
    },
    optional={"cluster": st.just("household"), "bounds": st.just([0.01, 50])},
)


def all_weights(result):
    return np.column_stack([result.weights["weight"], replicate_matrix(result)])


@given(samples, replicate_designs, st.sampled_from(["eligibility", "nonresponse"]))
def test_a_class_step_conserves_each_classs_weight(sample, replicates, kind):
    before, after = (
        all_weights(weigh(sample, steps=steps, replicates=replicates))
        for steps in ([], [{kind: {"classes": ["sex", "age"]}}])
    )
    classes = reference.indicators(sample, ["sex", "age"]).T
    assert_allclose(classes @ after, classes @ before, rtol=1e-12)
    assert not after[sample["outcome"].isin(reference.CLASS_STEPS[kind][1])].any()


@given(samples, replicate_designs, calibrations)
def test_every_control_is_met_in_every_replicate(sample, replicates, settings):
    steps = [ELIGIBILITY, NONRESPONSE, {"calibrate": settings}]
    x, totals = reference.model(settings, sample, controls_for({"steps": steps}, sample))
    weights = all_weights(weigh(sample, steps=steps, replicates=replicates))
    assert_allclose(weights.T @ x / totals, 1, rtol=1e-9)


@given(samples, calibrations)
def test_pullback_matches_finite_differences(sample, settings):
    recipe = make_recipe(steps=[ELIGIBILITY, NONRESPONSE, {"calibrate": settings}])
    expected = reference.Survey(recipe, sample, controls_for(recipe, sample)).linearized()
    found = weigh(sample, steps=recipe["steps"], replicates=None).estimates["se"] ** 2
    assert_allclose(found, expected, rtol=1e-6)


@given(samples, st.floats(1e-4, 1e4))
def test_raking_forgets_the_scale_of_the_base_weights(sample, scale):
    controls = controls_for(make_recipe(), sample)
    scaled = sample.assign(base_weight=sample["base_weight"] * scale)
    assert_allclose(
        all_weights(weigh(scaled, controls)), all_weights(weigh(sample, controls)), rtol=1e-8
    )
