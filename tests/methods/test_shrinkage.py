"""What a finite population correction takes from later stages, phases and responses."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import steelyard

from support import DESIGN, make_sample, refusal, replicate_matrix, weigh
from truth import estimate_all, standard_columns

BOOTSTRAP = {"method": "bootstrap", "count": 1000}
STATUS = {"column": "answer", "respondent": 1, "nonrespondent": 0}
TOTAL = [{"name": "t", "total": "y"}]


def test_over_every_two_stage_sample_the_variance_is_unbiased():
    """Two of three PSUs, and two units of each. The samples are stacked as the strata of one."""
    psus = [[1.0, 4.0, 9.0], [2.0, 3.0, 20.0, 7.0], [5.0, 8.0]]
    rows, chances = [], []
    for pair in combinations(range(3), 2):
        subsamples = list(product(*(combinations(psus[p], 2) for p in pair)))
        for drawn in subsamples:
            for p, values in zip(pair, drawn, strict=True):
                rows += [(len(chances), p, 3, len(psus[p]), y) for y in values]
            chances.append(1 / 3 / len(subsamples))
    sample = pd.DataFrame(rows, columns=["h", "p", "N", "M", "y"]).reset_index(names="id")
    design = {"id": "id", "strata": "h", "psu": "p", "frame_size": "N"}
    recipe = {"design": design | {"later_stages": {"frame_size": "M"}}}
    found = steelyard.weigh(
        recipe | {"estimates": [TOTAL[0] | {"by": "h"}]}, sample=sample
    ).estimates
    assert chances @ found.value == pytest.approx(59)
    assert chances @ found.se**2 == pytest.approx(chances @ (found.value - 59) ** 2)


@pytest.mark.parametrize("replicates", [None, BOOTSTRAP, BOOTSTRAP | {"fay": 0.4}])
def test_three_stages_have_the_variance_of_their_model(replicates):
    """Effects of variance 1 at each stage: 3 of 4 PSUs, 2 or 3 of 4 schools, 2 of 5 pupils."""
    rows = [(p, s, 4, 4, 5) for p, n in enumerate([2, 3, 2]) for s in range(n) for _ in range(2)]
    sample = pd.DataFrame(rows, columns=["p", "s", "N", "K", "M"]).reset_index(names="id")
    school = sample.groupby(["p", "s"]).ngroup().to_numpy()
    noise = standard_columns(3 + 7 + 14)
    later = [{"unit": "s", "frame_size": "K"}, {"frame_size": "M"}]
    design = {"id": "id", "psu": "p", "frame_size": "N", "later_stages": later}
    values = 9 + noise[sample.p] + noise[3 + school] + noise[10:]
    found = estimate_all(
        sample, values, {"t": {"of": "total"}}, design=design, replicates=replicates
    )
    # At each stage, the sampled effects count for their weight less their own part of the truth.
    schools = np.repeat(4 / 3 * 4 / np.array([2, 3, 2]), [2, 3, 2])
    pupils = np.repeat(schools * 5 / 2, 2)
    truth = (
        20**2 * (3 / 9 + 1) + 25 * (((schools - 1) ** 2).sum() + 9) + ((pupils - 1) ** 2).sum() + 66
    )
    assert found.squared.mean() == pytest.approx(truth, rel=0.06 if replicates else 1e-9)


def selected_sample(population):
    """Three classes, in which 10 of 40, 24 of 30 and 5 of 10 answer."""
    sizes, answering = [40, 30, 10], [10, 24, 5]
    answer = np.concatenate([np.arange(n) < m for n, m in zip(sizes, answering, strict=True)])
    frame = pd.DataFrame({"c": np.repeat([1, 2, 3], sizes), "answer": 1 * answer, "N": population})
    return frame.reset_index(names="id")


STEPS = {
    "classes": {"nonresponse": {"classes": "c"}},
    "propensity": {"propensity": {"margins": "c"}},
    "poststrata": {"calibrate": {"method": "poststratify", "margins": "c"}},
    "raking": {"calibrate": {"method": "raking", "margins": "c"}},
    "phase": {"subsample": {"selected": "answer", "strata": "c"}},
    "regression": {"subsample": {"selected": "answer", "strata": "c", "method": "regression"}},
}


@pytest.mark.slow
@pytest.mark.parametrize("replicates", [None, BOOTSTRAP | {"fay": 0.3}, BOOTSTRAP])
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("population", [80, 100])
def test_a_response_or_phase_has_its_variance_at_any_fraction(population, step, replicates):
    """With independent outcomes of variance 1, a total's error has the variance Σ w (w - 1)."""
    sample, is_phase = selected_sample(population), "subsample" in STEPS[step]
    controls = pd.DataFrame({"c": [1, 2, 3], "total": np.array([40, 30, 10]) * population / 80})
    found = estimate_all(
        sample,
        50 + standard_columns(80),
        {"t": {"of": "total"}},
        controls if "calibrate" in STEPS[step] else None,
        design={"id": "id", "frame_size": "N", "response_variance": not is_phase},
        status=None if is_phase else STATUS,
        steps=[STEPS[step]],
        replicates=replicates,
    )
    weights = np.repeat(population / 80 * np.array([4, 1.25, 2]), [10, 24, 5])
    exact = population == 80 and step in ("classes", "poststrata", "phase", "regression")
    tolerance = 1e-9 if exact and not replicates else 0.1
    assert found.squared.mean() == pytest.approx(weights @ (weights - 1), rel=tolerance)
    assert (found.note == "").all()


def test_a_household_that_responds_as_one_counts_once():
    sample = selected_sample(80).assign(y=np.random.default_rng(1).normal(size=80))
    people = sample.loc[sample.index.repeat(3)].reset_index(drop=True)
    people = people.assign(home=people.id, id=people.index, y=people.y / 3)
    recipe = {"status": STATUS, "estimates": TOTAL}
    design = {"id": "id", "frame_size": "N", "response_variance": True}
    homes = steelyard.weigh(recipe | {"design": design, "steps": [STEPS["classes"]]}, sample=sample)
    step = {"nonresponse": {"classes": "c", "cluster": "home"}}
    recipe |= {"design": design | {"psu": "home"}, "steps": [step]}
    assert steelyard.weigh(recipe, sample=people).estimates.se[0] == pytest.approx(
        homes.estimates.se[0]
    )
    redrawn = steelyard.weigh(recipe | {"replicates": BOOTSTRAP}, sample=people)
    assert redrawn.estimates.se[0] == pytest.approx(homes.estimates.se[0], rel=0.07)


def test_other_replicates_add_a_phase_and_say_that_their_weights_miss_it():
    sample = selected_sample(80).assign(y=np.random.default_rng(1).normal(size=80))
    recipe = {"design": {"id": "id", "frame_size": "N"}, "steps": [STEPS["phase"]]}
    recipe |= {"replicates": {"method": "jackknife"}, "variance": ["replicate", "linearized"]}
    found = steelyard.weigh(recipe | {"estimates": TOTAL}, sample=sample).estimates
    assert found.se[0] == pytest.approx(found.se[1]) != 0
    assert "replicate weights miss" in found.note[0]
    assert list(found.df) == [38, 38]


@pytest.mark.parametrize(("population", "noted"), [(80, True), (200, True), (4000, False)])
def test_a_note_names_the_key_only_where_it_matters(population, noted):
    sample = selected_sample(population).assign(y=np.random.default_rng(1).normal(size=80))
    recipe = {"design": {"id": "id", "frame_size": "N"}, "status": STATUS, "estimates": TOTAL}
    found = steelyard.weigh(recipe | {"steps": [STEPS["classes"]]}, sample=sample)
    assert ("response_variance" in found.estimates.note[0]) == noted
    assert any("response_variance" in note for note in found.notes) == noted


def test_keys_that_cannot_apply_are_refused_or_noted():
    sample = make_sample().assign(N=5, M=90)
    assert "`frame_size`" in refusal(sample, design=DESIGN | {"response_variance": True})
    design = DESIGN | {"frame_size": "N", "later_stages": {"frame_size": "M"}}
    assert "bootstrap" in refusal(sample, design=design)
    assert "smaller than" in refusal(sample.assign(M=2), design=design, replicates=None)
    found = weigh(sample, design=design, replicates=None, variance="taylor").estimates
    assert found.note.str.contains("later_stages").all()
    alone = sample.drop_duplicates(["stratum", "psu"]).assign(outcome="rr")
    changes = {"replicates": None, "steps": [], "estimates": TOTAL}
    assert "only one unit" in refusal(alone, design=design, **changes)
    found = weigh(alone, design=design | {"lonely_psu": "certainty"}, **changes).estimates
    assert "one unit stands" in found.note[0]


@given(st.integers(0, 1000))
def test_redrawn_replicates_keep_the_weight_and_ignore_row_order(seed):
    sample = make_sample(seed).assign(N=5, M=90)
    design = DESIGN | {"frame_size": "N", "later_stages": {"frame_size": "M"}}
    changes = {"replicates": {"method": "bootstrap", "count": 20}, "estimates": []}
    steps = [{"eligibility": {}}, {"nonresponse": {"classes": "sex"}}]
    plain = replicate_matrix(weigh(sample, design=design, steps=[], **changes))
    changes |= {"design": design | {"response_variance": True}, "steps": steps}
    redrawn = replicate_matrix(weigh(sample, **changes))
    assert_allclose(redrawn.sum(axis=0), plain.sum(axis=0))
    assert redrawn.min() >= 0
    assert_allclose(replicate_matrix(weigh(sample[::-1], **changes))[::-1], redrawn)


@pytest.mark.parametrize("replicates", [None, BOOTSTRAP])
def test_a_phase_of_whole_psus_has_the_variance_of_their_totals(replicates):
    """15 of 30 households of three, which are all that there are."""
    sample = pd.DataFrame({"id": range(90), "home": np.arange(90) // 3, "N": 30})
    sample["y"] = np.random.default_rng(1).normal(size=30)[sample.home] + sample.id % 3
    sample["drawn"] = sample.home % 2
    recipe = {"design": {"id": "id", "psu": "home", "frame_size": "N"}, "estimates": TOTAL}
    recipe |= {"steps": [{"subsample": {"selected": "drawn"}}], "replicates": replicates}
    found = steelyard.weigh(recipe, sample=sample).estimates
    totals = sample[sample.drawn == 1].groupby("home").y.sum()
    expected = 30 * np.sqrt(0.5 * totals.var() / 15)
    assert (found.se[0], found.df[0]) == (pytest.approx(expected, rel=0.05), 14)


def test_in_a_census_the_degrees_of_freedom_are_those_of_the_units_left_to_chance():
    sample = pd.DataFrame({"id": range(46), "N": 46, "c": [1] * 40 + [2] * 6, "y": range(46)})
    sample = sample.assign(answer=1 * (sample.id < 42), kind=1 * (sample.id > 99))
    recipe = {"design": {"id": "id", "frame_size": "N"}, "steps": [STEPS["phase"]]}
    estimates = [*TOTAL, {"name": "p", "proportion": "kind", "where": "c = 2"}]
    found = steelyard.weigh(recipe | {"estimates": estimates}, sample=sample).estimates
    assert list(found.df) == [1, 1]
    assert found.lower[1] == pytest.approx(0.025**0.5)
