"""The third-grade population of Kim and of Kennel and Valliant, from the user's file."""

from pathlib import Path

import numpy as np

from steelyard.errors import Problems, SteelyardError, listing
from steelyard.files.cleaning.values import plain, to_numbers
from steelyard.files.formats.readers import read_file
from steelyard.files.table import Wanted
from steelyard.methods.arrays import Vector, ranks, representatives, varies_within
from steelyard.studies.sampling import Population

STUDENTS, SCHOOLS = 2427, 135
SOURCE = "the data set ThirdGrade of the R package PracTools, saved as CSV"
NOT_GIVEN = f"The third-grade designs were not run. To add them, pass --population with {SOURCE}."

_CODES = {
    "region": range(1, 5),
    "sex": range(1, 3),
    "language": range(1, 4),
    "ethnicity": range(1, 7),
    "community": range(2, 5),
}
_COLUMNS = ["school.id", "math", "enrollment", *_CODES]


def read_third_grade(path: Path) -> Population:
    """Schools are the clusters, and regions the strata."""
    values = _read(path)
    school, region = ranks(values["school.id"]), ranks(values["region"])
    if (school.size, school.max(initial=-1) + 1) != (STUDENTS, SCHOOLS):
        raise SteelyardError(
            f"{path.name} has {school.size:,} students in {np.unique(school).size:,} schools, but "
            f"the papers' population has {STUDENTS:,} in {SCHOOLS}. Pass {SOURCE}."
        )
    problems = Problems()
    for name, codes in _CODES.items():
        if (found := np.unique(values[name]).tolist()) != list(codes):
            problems.add(
                f"Column '{name}' of {path.name} has the codes "
                f"{listing([f'{code:g}' for code in found], limit=8)}, but the study needs "
                f"{codes[0]} to {codes[-1]}. Pass {SOURCE}."
            )
    if varies_within(school, region).any():
        problems.add(f"A school of {path.name} lies in more than one region. Pass {SOURCE}.")
    problems.refuse()
    columns = {name: values[name].astype(int) for name in _CODES}
    numbers = {"y": values["math"], "enrollment": values["enrollment"]}
    return Population(school, region[representatives(school)], {**columns, **numbers})


def _read(path: Path) -> dict[str, Vector]:
    table = read_file(path, "population", Wanted(_COLUMNS))
    if missing := [name for name in _COLUMNS if name not in table.header]:
        raise SteelyardError(
            f"{path.name} has no column {listing(missing, limit=8)}. Pass {SOURCE}."
        )
    values, problems = {}, Problems()
    for name in _COLUMNS:
        with problems.collect():
            values[name] = to_numbers(table, name, plain(table.columns[name]))
            if (blank := np.flatnonzero(np.isnan(values[name]))).size:
                problems.add(f"Column '{name}' is blank in {table.place(blank[0])}. Fill it in.")
    problems.refuse()
    return values
