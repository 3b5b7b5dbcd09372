"""Who is in each class or household, worked out from the sample's columns."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from steelyard.gates.evidence import Evidence, Passage
from steelyard.methods.arrays import Index, Mask, Vector, combine, matrix, representatives, sums_by

Key = tuple[str, ...]
"""A class's category in each of its columns."""

_JOINT = " + "


@dataclass(frozen=True, eq=False)
class Classes:
    among: Mask
    """The units that are in a class."""
    of: Index
    """The class of each of those."""
    labels: Sequence[str]

    def sums(self, values: Vector) -> Vector:
        """Each class's total of values that are given for all units."""
        return sums_by(self.of, values[self.among], len(self.labels))

    def to_units(self, values: Vector) -> Vector:
        """Each unit's class's value, and 0 for a unit in no class."""
        spread = np.zeros(self.among.size)
        spread[self.among] = values[self.of]
        return spread


def one_class(among: Mask, label: str) -> Classes:
    return Classes(among, np.zeros(among.sum(), dtype=int), [label])


def class_label(columns: Sequence[str], key: Key) -> str:
    return ", ".join(f"{column}={code}" for column, code in zip(columns, key, strict=True))


def _combinations(evidence: Evidence, columns: Sequence[str], among: Mask) -> Index:
    codes = [evidence.categories(column).codes[among] + 1 for column in columns]
    return combine(codes, int(among.sum()))


def crossed(evidence: Evidence, columns: Sequence[str], among: Mask) -> tuple[Index, list[Key]]:
    """The combination of each unit in `among`, and each combination's categories."""
    combinations = _combinations(evidence, columns, among)
    categories = [evidence.categories(column) for column in columns]
    units = np.flatnonzero(among)[representatives(combinations)]
    parts = [np.array([*c.labels, ""], dtype=object)[c.codes[units]].tolist() for c in categories]
    return combinations, list(zip(*parts, strict=True)) if parts else [()] * units.size


def classes_by(evidence: Evidence, columns: Sequence[str], among: Mask) -> Classes:
    combinations, keys = crossed(evidence, columns, among)
    return Classes(among, combinations, [class_label(columns, key) or "all units" for key in keys])


def households(evidence: Evidence, columns: Sequence[str], among: Mask) -> Index:
    """The household of each unit in `among`. A PSU's code is read within its stratum."""
    design = evidence.recipe.design
    if set(columns) == set(design.psu or design.id):
        columns = (*design.strata, *columns)
    return _combinations(evidence, columns, among)


def _first_member(name: str, labels: Container[str]) -> str | None:
    """A merged class's name begins with the label of one of its members."""
    while name and name not in labels:
        name = name.rpartition(_JOINT)[0]
    return name or None


def merged(passage: Passage, classes: Classes) -> tuple[Classes, Index]:
    """The classes after the merges that the run declares, and which each old one went into.

    Merges of other classes than these are passed over.
    """
    evidence, count = passage.evidence, len(classes.labels)
    places = {label: place for place, label in enumerate(classes.labels)}
    pairs = []
    for names in evidence.merges(passage.stage):
        one, other = (_first_member(name, places) for name in names)
        if one and other:
            pairs.append((places[one], places[other]))
    ones, others = np.array(pairs, dtype=int).reshape(-1, 2).T
    into = connected_components(matrix(ones, others, 1.0, (count, count)), directed=False)[1]
    labels = [classes.labels[member] for member in representatives(into)]
    for name in evidence.tables(passage.stage).labels:
        if member := _first_member(name, places):
            labels[into[places[member]]] = name
    return Classes(classes.among, into[classes.of], labels), into
