"""Further phases of sampling, and raking with an unknown category."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reference
from support import (
    DESIGN,
    make_controls,
    make_recipe,
    make_sample,
    refusal,
    replicate_matrix,
    weigh,
)


def phased(seed=1):
    sample, random = make_sample(seed).assign(outcome="rr"), np.random.default_rng(seed)
    sample["second"] = random.random(len(sample)) < np.where(sample.sex == "f", 0.7, 0.5)
    sample["third"] = pd.Series(1 * (random.random(len(sample)) < 0.7)).where(sample.second)
    return sample


def step(method, selected="second", strata="sex", **more):
    return {"subsample": {"selected": selected, "strata": strata, "method": method, **more}}


def by_hand(sample, settings, phase):
    """The step as a function of incoming weights; `phase` marks the units that it draws from."""
    chosen = phase & (sample[settings["selected"]] == 1).to_numpy()
    inside = reference.indicators(sample, [settings["strata"]]) * phase[:, None]
    expansion = chosen * (inside @ (inside.sum(axis=0) / inside[chosen].sum(axis=0)))
    x = np.c_[inside, sample[settings.get("auxiliaries", [])]]

    def apply(d):
        if settings["method"] == "reweighted":
            return d * chosen * (inside @ ((d @ inside) / ((d * chosen) @ inside)))
        w = d * expansion
        return w * (1 + x @ np.linalg.solve((x.T * w) @ x, (d - w) @ x))

    return apply, chosen


REGRESSION = step("regression", auxiliaries=["x", "z"])


@pytest.mark.parametrize(
    "steps",
    [
        [step("reweighted")],
        [REGRESSION],
        [step("reweighted"), step("reweighted", "third", "age")],
        [REGRESSION, step("regression", "third", "age", auxiliaries=["x"])],
    ],
)
def test_phases_match_brute_force_in_every_replicate_and_in_their_derivatives(steps):
    sample = phased()
    known, phase = reference.Survey(make_recipe(steps=[]), sample, None), np.ones(len(sample), bool)
    for entry in steps:
        apply, phase = by_hand(sample, entry["subsample"], phase)
        known.steps.append(apply)
    result = weigh(sample, steps=steps, variance="linearized")
    assert_allclose(result.weights.weight, known.reweigh(np.ones(12)), rtol=1e-9)
    expected = np.array([known.reweigh(factors) for factors in known.jackknife()[0]])
    assert_allclose(replicate_matrix(result), expected.T, rtol=1e-7)
    assert_allclose(result.estimates.se**2, known.linearized(), rtol=1e-6)


@given(st.integers(0, 10_000), st.sampled_from([{}, {"fpc": 0.7}]))
def test_two_phase_equals_the_sum_over_pairs(seed, fpc):
    sample = phased(seed)
    changes = {"design": DESIGN | fpc, "replicates": None}
    result = weigh(sample, steps=[step("double_expansion")], **changes)
    size = sample.groupby("sex").second.transform("size")[sample.second].to_numpy()
    drawn = sample.groupby("sex").second.transform("sum")[sample.second].to_numpy()
    units, pi = sample[sample.second], drawn / size
    assert_allclose(result.weights.weight[sample.second], units.base_weight / pi)

    def same(column):
        return np.equal.outer(units[column].to_numpy(), units[column].to_numpy())

    joint = np.where(same("sex"), (pi * (drawn - 1) / (size - 1))[:, None], np.outer(pi, pi))
    np.fill_diagonal(joint, pi)
    c = fpc.get("fpc", 1) * same("stratum") * np.where(same("psu"), 1, -1 / 3)
    kernel = c / joint + (1 - np.outer(pi, pi) / joint) / np.outer(pi, pi)
    weights = result.weights.weight.to_numpy()
    scores = [target.score(weights) for target in reference.targets(make_recipe(), sample)]
    z = np.array(scores)[:, sample.second] * units.base_weight.to_numpy()
    expected = np.einsum("ek,kl,el->e", z, kernel, z)
    assert set(result.estimates.variance) == {"two_phase"}
    assert_allclose(result.estimates.se**2, np.where(expected > 0, expected, np.nan), rtol=1e-8)


@pytest.mark.parametrize("changes", [{}, {"replicates": None, "variance": "linearized"}])
def test_double_expansion_refuses_replicates_and_linearisation(changes):
    message = refusal(phased(), steps=[step("double_expansion")], **changes)
    assert "reweighted" in message
    assert "two_phase" in message


@pytest.mark.parametrize("method", ["reweighted", "double_expansion", "regression"])
def test_a_stratum_with_nobody_selected_is_named(method):
    sample = phased()
    sample.loc[sample.sex == "m", "second"] = False
    assert "sex=m" in refusal(sample, steps=[step(method)], replicates=None)


@pytest.mark.parametrize("method", ["reweighted", "regression"])
def test_a_stratum_that_one_replicate_empties_is_named(method):
    sample = phased()
    sample.loc[(sample.sex == "m") & ((sample.stratum > 1) | (sample.psu != 2)), "second"] = False
    message = refusal(sample, steps=[step(method)])
    assert "sex=m" in message
    assert "replicate 2 " in message


def test_a_selection_flag_that_is_not_yes_or_no_is_refused():
    assert "must be 1 or 0" in refusal(phased(), steps=[step("reweighted", "psu")])


def test_an_unknown_control_goes_to_the_categories_that_agree_with_what_is_known():
    sample = phased()
    sample.loc[::7, "age"] = "Unknown"
    sample.loc[::11, "region"] = "unknown"
    controls = make_controls(sample)
    margins = [["sex", "age"], "region"]
    steps = [{"calibrate": {"method": "raking", "margins": margins, "spread_unknown": "unknown"}}]
    weights = weigh(sample, controls, steps=steps).weights.weight
    assert ((weights == 0) == ((sample.age == "Unknown") | (sample.region == "unknown"))).all()
    cells = controls.dropna(subset="sex").set_index(["sex", "age"]).total
    known = cells.drop("Unknown", level="age")
    expected = known * cells.groupby("sex").sum() / known.groupby("sex").sum()
    assert_allclose(weights.groupby([sample.sex, sample.age]).sum()[known.index], expected)
    regions = controls.dropna(subset="region").set_index("region").total
    expected = regions.drop("unknown") * regions.sum() / regions.drop("unknown").sum()
    assert_allclose(weights.groupby(sample.region).sum()[expected.index], expected)


def test_an_unknown_category_that_does_not_exist_is_refused():
    steps = [{"calibrate": {"method": "raking", "margins": ["sex"], "spread_unknown": "n/k"}}]
    assert "no margin has that category" in refusal(phased(), steps=steps)
