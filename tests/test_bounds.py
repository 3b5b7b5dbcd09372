"""The versions of libraries that the package may be installed with."""

import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
ALLOWED = {r.name: r.specifier for r in map(Requirement, PROJECT["dependencies"])}


@pytest.mark.parametrize(
    ("name", "unfit"),
    [
        ("pyreadstat", "1.3.3"),  # The last that does not export PyreadstatError.
        ("duckdb", "2.1.0"),  # Its syntax tree has not been tried.
    ],
)
def test_a_version_that_would_break_is_ruled_out(name, unfit):
    assert unfit not in ALLOWED[name]
    assert version(name) in ALLOWED[name]
