"""Cases from the reference folder beside the project, where there is one."""

from pathlib import Path

import pytest
import yaml
from numpy.testing import assert_allclose

import steelyard

SHARED = Path(__file__).parents[2] / "shared"
pytestmark = pytest.mark.skipif(not SHARED.is_dir(), reason="there is no reference folder")


def test_a_class_that_a_replicate_empties_runs_with_a_collapse_rule(monkeypatch):
    monkeypatch.chdir(SHARED / "cases/refuse-class-empty-in-a-replicate")
    recipe = yaml.safe_load(Path("survey.yaml").read_text())
    plain = steelyard.weigh(recipe | {"steps": []}).replicate_weights().iloc[:, 1:].sum()
    recipe["steps"][1]["nonresponse"]["collapse"] = {"min_respondents": 1}
    assert_allclose(steelyard.weigh(recipe).replicate_weights().iloc[:, 1:].sum(), plain)
