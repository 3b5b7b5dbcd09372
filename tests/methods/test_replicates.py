"""The jackknife, the grouped jackknife and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from support import (
    DESIGN,
    controls_for,
    make_controls,
    make_recipe,
    make_sample,
    refusal,
    replicate_matrix,
    weigh,
)

SAMPLE = make_sample(psus=[4, 6, 5]).assign(half=lambda s: s["psu"] % 2, N=20)
RECIPE = make_recipe()
EXPECTED = reference.Survey(RECIPE, SAMPLE, controls_for(RECIPE, SAMPLE))
JACKKNIFE = {"method": "jackknife"}
GROUPED = {"method": "grouped_jackknife", "groups": 3}
BOOTSTRAP = {"method": "bootstrap", "count": 20}


def factors(replicates, sample=SAMPLE, **design):
    """PSUs by replicates, read from the replicate weights of a recipe with no steps."""
    result = weigh(sample, steps=[], replicates=replicates, design=DESIGN | design)
    found = result.replicate_weights().iloc[:, 1:].div(sample["base_weight"].to_numpy(), axis=0)
    by_psu = found.round(12).groupby([sample["stratum"].to_numpy(), sample["psu"].to_numpy()])
    assert_allclose(by_psu.min(), by_psu.max(), atol=2e-12)
    return by_psu.first()


def test_the_jackknife_deletes_each_psu_once_and_reweights_its_stratum():
    assert_allclose(factors(JACKKNIFE).T, EXPECTED.jackknife()[0])


def test_random_groups_are_even_and_delete_each_psu_once():
    found = factors(GROUPED)
    assert ((found == 0).sum(axis=1) == 1).all()
    assert sorted((found == 0).sum()) == [1] * 3 + [2] * 6  # From 4, 6 and 5 PSUs.
    assert_allclose(found.groupby(level=0).mean(), 1)


def test_more_groups_than_psus_give_the_plain_jackknife():
    grouped = weigh(SAMPLE, replicates=GROUPED | {"groups": 50}).estimates
    assert_allclose(grouped["se"] ** 2, EXPECTED.variance("replicate"), rtol=1e-6)


def test_even_groups_act_as_psus():
    sample = SAMPLE[SAMPLE.psu <= 4]
    grouped = weigh(sample, replicates={"method": "grouped_jackknife", "group": "half"}).estimates
    recipe = make_recipe(design=DESIGN | {"psu": "half"})
    expected = reference.Survey(recipe, sample, controls_for(recipe, sample))
    assert_allclose(grouped["se"] ** 2, expected.variance("replicate"), rtol=1e-6)


@pytest.mark.parametrize(("group", "words"), [("sex", "whole PSUs"), ("stratum", "one group")])
def test_groups_that_split_a_psu_or_fill_a_stratum_are_refused(group, words):
    assert words in refusal(SAMPLE, replicates={"method": "grouped_jackknife", "group": group})


@pytest.mark.parametrize("design", [{}, {"frame_size": "N"}])
def test_the_bootstrap_draws_one_psu_fewer_than_each_stratum_has(design):
    for _, found in factors(BOOTSTRAP, **design).groupby(level=0):
        n = len(found)
        spread = np.sqrt(1 - n / 20) if design else 1
        draws = ((found - 1) / spread + 1) * (n - 1) / n
        assert_allclose(draws, draws.round().abs(), atol=1e-9)
        assert_allclose(draws.sum(), n - 1)


def test_the_bootstrap_variance_of_a_total_tends_to_the_textbook_one():
    count, changes = 4000, {"steps": [], "design": DESIGN | {"frame_size": "N"}}
    found = weigh(SAMPLE, replicates=BOOTSTRAP | {"count": count}, **changes).estimates["se"][0]
    expected = reference.Survey(make_recipe(**changes), SAMPLE, None).variance("naive")[0]
    assert found**2 == pytest.approx(expected, rel=4 * np.sqrt(2 / count))


@pytest.mark.parametrize("centre", ["full", "mean"])
@pytest.mark.parametrize(
    ("replicates", "scale", "df"),
    [(GROUPED, None, 9 - 3), (BOOTSTRAP, 1 / 20, 15 - 3), (BOOTSTRAP | {"count": 5}, 1 / 5, 4)],
)
def test_every_step_is_redone_in_every_replicate(replicates, scale, df, centre):
    result = weigh(SAMPLE, replicates=replicates | {"centre": centre})
    weights = [EXPECTED.reweigh(column) for column in factors(replicates).to_numpy().T]
    assert_allclose(replicate_matrix(result).T, weights, rtol=1e-8)
    values = np.array([EXPECTED.estimates(w) for w in weights])
    # Deleting a group leaves the share (n - m) / n of its stratum, and that is its scale.
    scale = scale or 1 / factors(replicates).max().to_numpy()[:, None]
    deviations = values - (values.mean(axis=0) if centre == "mean" else EXPECTED.values)
    assert_allclose(result.estimates["se"] ** 2, (scale * deviations**2).sum(axis=0), rtol=1e-6)
    assert (result.estimates["df"] == df).all()


@pytest.mark.parametrize("psu", ["psu", None])
@pytest.mark.parametrize("replicates", [JACKKNIFE, GROUPED, BOOTSTRAP])
def test_row_order_changes_nothing(replicates, psu):
    controls, changes = make_controls(SAMPLE), {"design": DESIGN | {"psu": psu}}
    one, other = (
        weigh(sample, controls, replicates=replicates, **changes)
        for sample in (SAMPLE, SAMPLE.sample(frac=1, random_state=1))
    )
    assert_allclose(other.replicate_weights().sort_values("id"), one.replicate_weights(), rtol=1e-8)
    assert_allclose(other.estimates["se"], one.estimates["se"], rtol=1e-6)


def test_a_stratum_with_the_same_psus_keeps_its_factors_next_month():
    later = make_sample(seed=2, psus=[3, 6, 5, 2]).query("stratum > 1")
    later["stratum"] = later["stratum"].map("{:02}".format)
    now, then = factors(BOOTSTRAP), factors(BOOTSTRAP, later)
    assert_allclose(then.loc[["02", "03"]], now.loc[[2, 3]], atol=1e-11)


def test_strata_of_one_size_draw_differently():
    found = factors(BOOTSTRAP, make_sample())
    assert not np.allclose(found.loc[1], found.loc[2])


@pytest.mark.parametrize("replicates", [GROUPED, BOOTSTRAP])
def test_the_seed_fixes_the_draws(replicates):
    assert_array_equal(factors(replicates | {"seed": 7}), factors(replicates | {"seed": 7}))
    assert not np.allclose(factors(replicates | {"seed": 0}), factors(replicates | {"seed": 1}))


def test_hundreds_of_distinct_factors_stay_distinct():
    sample = make_sample(strata=150, psus=2, households=1).assign(N=lambda s: s["stratum"] + 2)
    spreads = np.sqrt(1 - 2 / np.arange(3, 153)).repeat(2)
    assert_allclose((factors(BOOTSTRAP, sample, frame_size="N") - 1).abs().T, [spreads] * 20)


@pytest.mark.parametrize("method", ["bootstrap", "jackknife"])
def test_an_order_of_the_designs_categories_changes_no_replicate(method):
    names = np.array(["", "d", "b", "c", "a"])
    sample = make_sample().assign(stratum=lambda s: names[s.stratum], psu=lambda s: names[s.psu])
    ordered = sample.astype(dict.fromkeys(["stratum", "psu"], pd.CategoricalDtype(names, True)))
    plain, other = (weigh(s, replicates={"method": method}, steps=[]) for s in (sample, ordered))
    assert_array_equal(replicate_matrix(plain), replicate_matrix(other))
