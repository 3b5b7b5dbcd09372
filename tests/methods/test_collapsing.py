import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from support import make_controls, make_sample, refusal, replicate_matrix, weigh

METHODS = [{"method": "jackknife"}, {"method": "bootstrap", "count": 30}]


def counted(**classes):
    """Units of weight 1, from `region_size=(respondents, nonrespondents)`."""
    rows = [
        (*name.split("_"), outcome)
        for name, counts in classes.items()
        for outcome in np.repeat(["rr", "nr"], counts)
    ]
    frame = pd.DataFrame(rows, columns=["region", "size", "outcome"])
    return frame.assign(id=frame.index, w=1.0)


def factors(sample, **rule):
    steps = [{"nonresponse": {"classes": ["region", "size"], "collapse": rule}}]
    design = {"id": "id", "weight": "w"}
    result = weigh(sample, design=design, steps=steps, replicates=None, estimates=None)
    return result.weights.weight.groupby(sample.region + sample["size"]).max().to_dict()


def test_a_thin_class_joins_its_neighbour_in_natural_order():
    sample = counted(a_1=(5, 0), a_2=(5, 5), a_9=(8, 0), a_10=(2, 5), b_1=(5, 1))
    assert factors(sample, min_respondents=5) == {
        "a1": 1,
        "a2": 2,
        "a9": 1.5,
        "a10": 1.5,
        "b1": 1.2,
    }


def test_the_users_order_decides_who_is_a_neighbour():
    sample = counted(a_1=(8, 0), a_2=(5, 5), a_10=(2, 5))
    assert factors(sample, max_factor=2, order={"size": [2, 1, 10]}) == {
        "a1": 1.5,
        "a2": 2,
        "a10": 1.5,
    }
    steps = [{"nonresponse": {"classes": "region", "collapse": {"order": {"region": ["East"]}}}}]
    assert "does not list North, West" in refusal(make_sample(), steps=steps)


def test_the_column_before_is_used_only_when_the_last_is_exhausted():
    sample = counted(a_1=(1, 1), a_2=(1, 1), b_1=(6, 0), b_2=(6, 6))
    assert factors(sample, min_respondents=5) == {"a1": 1.25, "a2": 1.25, "b1": 1.25, "b2": 2}


def test_a_rule_that_nothing_can_meet_is_refused():
    steps = [{"nonresponse": {"classes": "region", "collapse": {"min_respondents": 10**6}}}]
    assert "all classes together" in refusal(make_sample(), steps=steps)


@given(st.integers(0, 10_000), st.integers(1, 8), st.sampled_from(METHODS))
def test_sparse_classes_keep_their_weight_in_every_replicate(seed, least, replicates):
    sample = make_sample(seed, households=3)
    sample["cell"] = np.random.default_rng(seed).integers(12, size=len(sample))
    rule = {
        "classes": ["region", "cell"],
        "collapse": {"min_respondents": least, "max_factor": 2.5},
    }
    changes = {"steps": [{"eligibility": rule}, {"nonresponse": rule}], "replicates": replicates}
    result, plain = weigh(sample, **changes), weigh(sample, steps=[], replicates=replicates)
    weights = np.c_[result.weights.weight, replicate_matrix(result)]
    assert_allclose(
        weights.sum(axis=0), np.c_[sample.base_weight, replicate_matrix(plain)].sum(axis=0)
    )
    assert not weights[sample.outcome.isin(["nr", "uk"])].any()
    factor = (result.weights.nonresponse / result.weights.eligibility)[sample.outcome == "rr"]
    assert factor.max() <= 2.5 * (1 + 1e-9)
    assert factor.round(9).value_counts().min() >= least
    shuffled = weigh(sample.sample(frac=1, random_state=seed), **changes)
    assert_allclose(shuffled.weights.sort_values("id").weight, result.weights.weight)


@given(st.integers(0, 10_000), st.sampled_from(METHODS))
def test_poststrata_merge_with_their_controls_even_where_the_sample_has_nobody(seed, replicates):
    sample = make_sample(seed, households=3)
    sample["cell"] = np.random.default_rng(seed).integers(25, size=len(sample))
    controls = make_controls(sample, [["sex", "cell"]])
    step = {
        "method": "poststratify",
        "margins": [["sex", "cell"]],
        "collapse": {"min_respondents": 3},
    }
    result = weigh(sample, controls, steps=[{"calibrate": step}], replicates=replicates)
    weights = pd.DataFrame(np.c_[result.weights.weight, replicate_matrix(result)])
    assert_allclose(weights.sum(), controls.total.sum())
