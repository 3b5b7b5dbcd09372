"""The domains that an estimate asks for, and the units that belong to each."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy import sparse

from steelyard.errors import SteelyardError, listing, suggestion
from steelyard.methods.arrays import Index, Mask, Sparse, Vector
from steelyard.methods.engine.chain import Chain
from steelyard.methods.sampling.codes import Categories
from steelyard.schemas.estimates import EstimateSettings


def contrasted(chain: Chain, request: EstimateSettings) -> tuple[Categories, list[int]]:
    """The last `by` column, and the two of its categories that `contrast` names."""
    column = request.by[-1]
    found, codes = chain.units.categories(column), []
    if chain.panel and chain.panel.cycle == chain.panel.settings.start and not found.labels:
        found = replace(found, labels=request.contrast)  # Nothing is carried into the first cycle.
    for level in request.contrast:
        if (code := found.find([level])[0]) is None:
            raise SteelyardError(
                f"Estimate '{request.name}': `contrast` names '{level}', which no unit has in "
                f"column '{column}', the last of `by`. Name two of its categories: "
                f"{listing(found.labels, limit=12) or 'it has none'}."
                + suggestion(level, found.labels)
            )
        codes.append(code)
    if codes[0] == codes[1]:
        raise SteelyardError(
            f"Estimate '{request.name}': both sides of `contrast` are the category "
            f"'{found.labels[codes[0]]}' of column '{column}'. Name two different ones."
        )
    return found, codes


def _sides(chain: Chain, request: EstimateSettings, inside: Mask) -> tuple[Index, list[str]]:
    """The two sides, even an empty one, in each group of the other columns that has either."""
    *others, column = request.by
    found, (first, second) = contrasted(chain, request)
    inside = inside & np.isin(found.codes, [first, second])
    groups = chain.units.cross(others, inside, f"Estimate '{request.name}'")
    labels = [
        ", ".join(filter(None, [group, f"{column}={found.labels[code]}"]))
        for group in groups.labels or [""]
        for code in (first, second)
    ]
    return np.where(inside, 2 * groups.codes + (found.codes == second), -1), labels


def _crossed(chain: Chain, request: EstimateSettings) -> tuple[Index, list[str]]:
    """Each unit's domain, or -1, and the domains' labels."""
    units, inside = chain.units, chain.carrying & chain.status.respondent
    for column in request.by:
        inside = inside & (units.categories(column).codes >= 0)
    if request.where_column:
        met = units.categories(request.where_column)
        inside = inside & np.isin(met.codes, np.flatnonzero(np.array(met.labels) == "true"))
    if request.contrast:
        return _sides(chain, request, inside)
    crossing = units.cross(request.by, inside, f"Estimate '{request.name}'")
    return crossing.codes, crossing.labels or [""]


class Domains:
    """Only respondents have values. Everyone else counts as zero, and stays in the design."""

    def __init__(self, codes: Index, labels: list[str], valued: Mask) -> None:
        members = np.flatnonzero((codes >= 0) & valued)
        self.members = members[np.argsort(codes[members], kind="stable")].astype(np.int32)
        self.labels, self.sizes = labels, np.bincount(codes[members], minlength=len(labels))
        self.missing = np.bincount(codes[(codes >= 0) & ~valued], minlength=len(labels))
        self._shape = len(labels), codes.size
        self._starts = np.r_[0, np.cumsum(self.sizes)].astype(np.int32)
        self.ones, self.zeros = self.rows(np.ones(members.size)), sparse.csr_array(self._shape)

    def rows(self, values: Vector) -> Sparse:
        """Domains by units, from the members' values."""
        parts = values, self.members.copy(), self._starts.copy()
        result = sparse.csr_array(parts, shape=self._shape)
        result.eliminate_zeros()
        return result


class DomainFinder:
    """Requests that ask for the same domains, and lack the same units' values, share them."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._found: dict[Hashable, Domains] = {}

    def __call__(self, request: EstimateSettings, valued: Mask) -> Domains:
        key = request.by, request.where_column, request.contrast, np.packbits(valued).tobytes()
        if key not in self._found:
            self._found[key] = Domains(*_crossed(self._chain, request), valued)
        return self._found[key]
