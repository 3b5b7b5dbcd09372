"""Recipes in YAML."""

import pytest

from steelyard import SteelyardError
from steelyard.files.recipe_file import load_survey

DESIGN = "design: {id: id, weight: w}\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "survey.yaml").write_text(text)
        return load_survey(tmp_path / "survey.yaml").recipe

    return load


@pytest.mark.parametrize(
    "code", ["no", "on", "NO", "01", "010", "1.10", "1e3", "1:30", "2026-11-05"]
)
def test_a_code_stays_as_it_was_written(load, code):
    recipe = load(f"{DESIGN}status:\n  column: on\n  respondent:\n  - {code}\n")
    assert (recipe.status.column, recipe.status.respondent) == ("on", (code,))


def test_numbers_and_switches_are_still_read_where_the_recipe_expects_them(load):
    step = "{method: linear, overall: yes, bounds: [0.50, 1e1]}"
    (settings,) = load(f"{DESIGN}steps:\n- calibrate: {step}").calibrations()
    assert (settings.overall, settings.bounds) == (True, (0.5, 10))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DESIGN + DESIGN, "line 2"),
        ("design:\n\tid: id", "spaces, not tabs"),
        ("design: {id: id", "not valid YAML"),
        ("", "expected keys"),
        ("design: &loop [*loop]", "refers to itself"),
    ],
)
def test_a_malformed_recipe_is_refused(load, text, words):
    with pytest.raises(SteelyardError, match=words):
        load(text)
