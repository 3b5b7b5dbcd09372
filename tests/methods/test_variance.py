"""The variance estimators, against brute force and against identities."""

import pytest
from numpy.testing import assert_allclose

import reference
from support import (
    DESIGN,
    ELIGIBILITY,
    NONRESPONSE,
    RAKING,
    controls_for,
    make_recipe,
    make_sample,
    refusal,
    weigh,
)

ALL = ["replicate", "linearized", "replicate_shortcut", "naive", "taylor", "jackknife_linearized"]
SAMPLE = make_sample(seed=3, psus=[3, 5, 4]).assign(
    N=lambda s: s["stratum"].map({1: 3, 2: 9, 3: 40})
)
SILENT_PSU = SAMPLE.assign(
    outcome=SAMPLE["outcome"].mask((SAMPLE["stratum"] == 2) & (SAMPLE["psu"] == 2), "nr")
)
CASES = {
    "every step": (SAMPLE, {}),
    "no step": (SAMPLE, {"steps": []}),
    "no calibration": (SAMPLE, {"steps": [ELIGIBILITY, NONRESPONSE]}),
    "one correction": (SAMPLE, {"design": DESIGN | {"fpc": 0.7}}),
    "frame sizes": (SAMPLE, {"design": DESIGN | {"frame_size": "N"}}),
    "a PSU with no respondent": (SILENT_PSU, {"design": DESIGN | {"frame_size": "N"}}),
    "missing values": (SAMPLE.assign(y=SAMPLE["y"].mask(SAMPLE["id"] % 7 == 0)), {}),
    "units as PSUs": (SAMPLE[::4], {"design": DESIGN | {"psu": "id"}}),
}


@pytest.mark.parametrize("case", CASES)
def test_every_estimator_matches_brute_force(case):
    sample, changes = CASES[case]
    recipe = make_recipe(**changes)
    expected = reference.Survey(recipe, sample, controls_for(recipe, sample))
    estimates = weigh(sample, variance=ALL, **changes).estimates.set_index("variance")
    for name in ALL:
        found = estimates.loc[name, "se"] ** 2
        assert_allclose(found, expected.variance(name), rtol=1e-6, err_msg=name)


def test_with_no_steps_all_estimators_agree_on_a_total():
    errors = weigh(SAMPLE, steps=[], variance=ALL).estimates.query("name == 'total_y'")["se"]
    assert_allclose(errors, errors.iloc[0])


def test_after_one_linear_calibration_linearized_equals_jackknife_linearized():
    steps = [{"calibrate": {"method": "linear", "margins": ["region"], "totals": ["x"]}}]
    errors = weigh(SAMPLE, steps=steps, variance=["linearized", "jackknife_linearized"])
    assert_allclose(errors.estimates["se"][::2], errors.estimates["se"][1::2])


def test_only_estimators_that_see_every_step_count_a_psu_with_no_final_weight():
    df = weigh(SILENT_PSU, variance=ALL).estimates.groupby("variance")["df"].first()
    assert df[ALL].tolist() == [9, 9, 9, 8, 8, 8]


def test_estimators_that_ignore_the_steps_are_labelled():
    estimates = weigh(SAMPLE, variance=ALL).estimates
    labelled = estimates["variance"][estimates["note"].str.contains("ignores the weighting")]
    assert set(labelled) == {"naive", "replicate_shortcut"}


def test_the_default_is_replicate_where_there_are_replicates_and_else_linearized():
    assert set(weigh(SAMPLE).estimates["variance"]) == {"replicate"}
    assert set(weigh(SAMPLE, replicates=None).estimates["variance"]) == {"linearized"}


@pytest.mark.parametrize(
    "changes",
    [
        {"variance": "replicate", "replicates": None},
        {"variance": "replicate_shortcut", "replicates": None},
        {"variance": "taylor", "steps": [RAKING, NONRESPONSE]},
    ],
)
def test_an_estimator_is_refused_where_its_definition_does_not_hold(changes):
    assert f"`{changes['variance']}` does not apply" in refusal(SAMPLE, **changes)
