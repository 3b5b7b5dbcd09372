"""What is to be estimated, written as totals of unit values and ratios of those totals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import (
    Block,
    Index,
    Mask,
    Sparse,
    Vector,
    quotient,
    scale_rows,
    sums_by,
)
from steelyard.methods.engine.chain import Chain
from steelyard.schemas.estimates import EstimateSettings

MAX_CATEGORIES = 1_000


@dataclass(frozen=True, eq=False)
class Distribution:
    """A domain's values in order, the share of its weight up to each, and a quantile's level."""

    values: Vector
    shares: Vector
    counts: Index
    """The number of units with each value."""
    probability: float

    def _position(self, probability: float) -> int:
        return min(int(np.searchsorted(self.shares, probability - 1e-12)), self.values.size - 1)

    @property
    def share(self) -> float:
        """The share at or below the quantile."""
        return float(self.shares[self._position(self.probability)]) if self.values.size else np.nan

    @property
    def is_tied(self) -> bool:
        return bool(self.values.size and self.counts[self._position(self.probability)] > 1)

    @property
    def cut(self) -> float:
        """The value at which the share's variance is taken: the quantile, unless units tie for
        the largest value, where the share is always 1."""
        position = self._position(self.probability)
        if self.is_tied and 0 < position == self.values.size - 1:
            return float(self.values[position - 1])
        return self.at(self.probability)

    def at(self, probability: float) -> float:
        """The least value with at least this share at or below it."""
        if not (self.values.size and 0 <= probability <= 1 + 1e-12):
            return np.nan
        return float(self.values[self._position(probability)])


@dataclass(frozen=True, eq=False)
class Targets:
    """One row for each estimate in each domain. The matrices are rows by units."""

    names: list[str]
    domains: list[str]
    numerators: Sparse
    denominators: Sparse
    """Empty rows for totals."""
    members: Sparse
    """1 for the respondents in the domain who have a value."""
    is_ratio: Mask
    missing: Index
    """The number of respondents in the domain who have none."""
    intervals: list["str | Distribution"]
    """For each row: t, logit or korn_graubard; or for a quantile, its distribution.

    The matrices of a quantile give the share of the weight at or below it.
    """

    def __len__(self) -> int:
        return len(self.names)

    @property
    def counts(self) -> Index:
        """The number of members in each row."""
        return np.asarray(self.members.count_nonzero(axis=1))

    def select(self, rows: Sequence[int]) -> "Targets":
        def chosen(part: Any) -> Any:
            return [part[row] for row in rows] if isinstance(part, list) else part[list(rows)]

        return Targets(*(chosen(getattr(self, part.name)) for part in fields(self)))

    def values(self, numerators: Block, denominators: Block) -> Block:
        """Estimates from weighted sums of the matrices; NaN where a denominator vanishes."""
        ratio = self.is_ratio if numerators.ndim == 1 else self.is_ratio[:, None]
        return np.where(ratio, quotient(numerators, denominators, np.nan), numerators)

    def estimate(self, weights: Vector) -> Vector:
        return self.values(self.numerators @ weights, self.denominators @ weights)

    def scores(self, weights: Vector) -> Sparse:
        """u = y for a total, and u = (y - θ z) / Ẑ for a ratio."""
        sizes = self.denominators @ weights
        ratios = quotient(self.numerators @ weights, sizes)
        residuals = self.numerators - scale_rows(self.denominators, ratios)
        return scale_rows(residuals, np.where(self.is_ratio, quotient(1.0, sizes), 1.0))


def build_targets(chain: Chain, requests: Sequence[EstimateSettings]) -> Targets:
    parts = [part for request in requests for part in _targets(chain, request)]
    return Targets(
        [name for part in parts for name in part.names],
        [domain for part in parts for domain in part.domains],
        sparse.vstack([part.numerators for part in parts], format="csr"),
        sparse.vstack([part.denominators for part in parts], format="csr"),
        sparse.vstack([part.members for part in parts], format="csr"),
        np.concatenate([part.is_ratio for part in parts]),
        np.concatenate([part.missing for part in parts]),
        [interval for part in parts for interval in part.intervals],
    )


class _Domains:
    """Only respondents have values. Everyone else counts as zero, and stays in the design."""

    def __init__(self, chain: Chain, request: EstimateSettings, valued: Mask) -> None:
        units = chain.units
        inside = chain.carrying & chain.status.respondent
        for column in request.by:
            inside = inside & (units.categories(column).codes >= 0)
        if request.where_column:
            met = units.categories(request.where_column)
            inside = inside & np.isin(met.codes, np.flatnonzero(np.array(met.labels) == "true"))
        domains = units.cross(request.by, inside, f"Estimate '{request.name}'")
        self.labels = domains.labels or [""]
        members = np.flatnonzero(inside & valued)
        self.members = members[np.argsort(domains.codes[members], kind="stable")].astype(np.int32)
        self.sizes = np.bincount(domains.codes[members], minlength=len(self.labels))
        self.missing = np.bincount(domains.codes[inside & ~valued], minlength=len(self.labels))
        self._shape = len(self.labels), len(units)
        self.ones = self.rows(np.ones(members.size))

    def rows(self, values: Vector) -> Sparse:
        """Domains by units, from the members' values."""
        starts = np.r_[0, np.cumsum(self.sizes)].astype(np.int32)
        result = sparse.csr_array((values, self.members.copy(), starts), shape=self._shape)
        result.eliminate_zeros()
        return result

    def targets(
        self,
        name: str,
        values: Vector,
        denominators: Sparse | None,
        intervals: Sequence[str | Distribution],
    ) -> Targets:
        return Targets(
            [name] * len(self.labels),
            self.labels,
            self.rows(values),
            sparse.csr_array(self._shape) if denominators is None else denominators,
            self.ones,
            np.full(len(self.labels), denominators is not None),
            self.missing,
            list(intervals),
        )


def _targets(chain: Chain, request: EstimateSettings) -> Iterator[Targets]:
    if request.proportion:
        yield from _proportions(chain, request, request.proportion)
        return
    columns = [chain.units.numbers(column) for column in request.number_columns()]
    domains = _Domains(chain, request, ~np.isnan(sum(columns[1:], columns[0])))
    values = [column[domains.members] for column in columns]
    if request.quantile:
        yield from _quantiles(request, domains, values[0], chain.weights[domains.members])
        return
    denominators = (
        domains.rows(values[1]) if request.ratio else domains.ones if request.mean else None
    )
    yield domains.targets(request.name, values[0], denominators, ["t"] * len(domains.labels))


def _proportions(chain: Chain, request: EstimateSettings, column: str) -> Iterator[Targets]:
    found = chain.units.categories(column)
    missing = [-1, *(code for code in found.find(found.missing) if code is not None)]
    domains = _Domains(chain, request, ~np.isin(found.codes, missing))
    codes, intervals = (
        found.codes[domains.members],
        [request.interval or "logit"] * len(domains.labels),
    )
    if (held := np.unique(codes)).size > MAX_CATEGORIES:
        raise SteelyardError(
            f"Estimate '{request.name}': column '{column}' has {held.size:,} categories; the limit "
            f"for a proportion is {MAX_CATEGORIES:,}. Group them with `derive`."
        )
    for code in held.tolist() or [-1]:
        name = f"{request.name}[{found.labels[code]}]" if code >= 0 else request.name
        yield domains.targets(name, 1.0 * (codes == code), domains.ones, intervals)


def _quantiles(
    request: EstimateSettings, domains: _Domains, values: Vector, weights: Vector
) -> Iterator[Targets]:
    curves = []
    for part in np.split(np.arange(values.size), np.cumsum(domains.sizes)[:-1]):
        distinct, places = np.unique(values[part], return_inverse=True)
        shares = quotient(np.cumsum(sums_by(places, weights[part])), weights[part].sum())
        curves.append((distinct, np.maximum.accumulate(shares), np.bincount(places)))
    for probability in request.at or (0.5,):
        distributions = [Distribution(*curve, probability) for curve in curves]
        below = values <= np.repeat([d.cut for d in distributions], domains.sizes)
        name = f"{request.name}[{probability:g}]" if len(request.at) > 1 else request.name
        yield domains.targets(name, 1.0 * below, domains.ones, distributions)
