"""One statistic in one domain, written as a total of unit values or a ratio of two totals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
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
from steelyard.methods.estimates.distribution import Distribution
from steelyard.methods.estimates.domains import DomainFinder, Domains
from steelyard.schemas.estimates import EstimateSettings

MAX_CATEGORIES = 1_000


@dataclass(frozen=True, eq=False)
class Terms:
    """The matrices are terms by units."""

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
    """For each term: t, logit or korn_graubard; or for a quantile, its distribution.

    The matrices of a quantile give the share of the weight at or below it.
    """
    requests: list[EstimateSettings]

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def counts(self) -> Index:
        """The number of members of each term."""
        return np.asarray(self.members.count_nonzero(axis=1))

    def select(self, terms: Sequence[int]) -> "Terms":
        def chosen(part: Any) -> Any:
            return [part[term] for term in terms] if isinstance(part, list) else part[list(terms)]

        return Terms(*(chosen(getattr(self, part.name)) for part in fields(self)))

    def values(self, numerators: Block, denominators: Block) -> Block:
        """From weighted sums of the matrices; NaN where a denominator vanishes."""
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


def stacked(parts: Sequence[Terms]) -> Terms:
    return Terms(
        [name for part in parts for name in part.names],
        [domain for part in parts for domain in part.domains],
        sparse.vstack([part.numerators for part in parts], format="csr"),
        sparse.vstack([part.denominators for part in parts], format="csr"),
        sparse.vstack([part.members for part in parts], format="csr"),
        np.concatenate([part.is_ratio for part in parts]),
        np.concatenate([part.missing for part in parts]),
        [interval for part in parts for interval in part.intervals],
        [request for part in parts for request in part.requests],
    )


def _terms(
    request: EstimateSettings,
    domains: Domains,
    name: str,
    values: Vector,
    denominators: Sparse | None,
    intervals: Sequence[str | Distribution],
) -> Terms:
    return Terms(
        [name] * len(domains.labels),
        domains.labels,
        domains.rows(values),
        domains.zeros if denominators is None else denominators,
        domains.ones,
        np.full(len(domains.labels), denominators is not None),
        domains.missing,
        list(intervals),
        [request] * len(domains.labels),
    )


def build_terms(chain: Chain, request: EstimateSettings, find: DomainFinder) -> Iterator[Terms]:
    """A term for each domain, in one part for each of the request's categories or quantiles."""
    if request.proportion:
        yield from _proportions(chain, request, request.proportion, find)
        return
    columns = [chain.units.numbers(column) for column in request.number_columns()]
    domains = find(request, ~np.isnan(sum(columns[1:], columns[0])))
    values = [column[domains.members] for column in columns]
    if request.quantile:
        yield from _quantiles(request, domains, values[0], chain.weights[domains.members])
        return
    denominators = (
        domains.rows(values[1]) if request.ratio else domains.ones if request.mean else None
    )
    yield _terms(
        request, domains, request.name, values[0], denominators, ["t"] * len(domains.labels)
    )


def _proportions(
    chain: Chain, request: EstimateSettings, column: str, find: DomainFinder
) -> Iterator[Terms]:
    """Every category that any respondent has gets its terms, whether or not the domains hold it."""
    found = chain.units.categories(column)
    missing = [-1, *(code for code in found.find(found.missing) if code is not None)]
    valued = ~np.isin(found.codes, missing)
    domains = find(request, valued)
    codes = found.codes[domains.members]
    held = np.unique(found.codes[valued & chain.carrying & chain.status.respondent])
    # Runs of the first version were stored with the categories of their domains alone.
    if held.size > MAX_CATEGORIES or chain.methods_version < 2:
        held = np.unique(codes)
    if held.size > MAX_CATEGORIES:
        raise SteelyardError(
            f"Estimate '{request.name}': column '{column}' has {held.size:,} categories; the limit "
            f"for a proportion is {MAX_CATEGORIES:,}. Group them with `derive`."
        )
    intervals = ["t" if request.contrast else request.interval or "logit"] * len(domains.labels)
    for code in held.tolist() or [-1]:
        name = f"{request.name}[{found.labels[code]}]" if code >= 0 else request.name
        yield _terms(request, domains, name, 1.0 * (codes == code), domains.ones, intervals)


def _quantiles(
    request: EstimateSettings, domains: Domains, values: Vector, weights: Vector
) -> Iterator[Terms]:
    curves = []
    for part in np.split(np.arange(values.size), np.cumsum(domains.sizes)[:-1]):
        distinct, places = np.unique(values[part], return_inverse=True)
        shares = quotient(np.cumsum(sums_by(places, weights[part])), weights[part].sum())
        curves.append((distinct, np.maximum.accumulate(shares), np.bincount(places)))
    for probability in request.at or (0.5,):
        distributions = [Distribution(*curve, probability) for curve in curves]
        below = values <= np.repeat([d.cut for d in distributions], domains.sizes)
        name = f"{request.name}[{probability:g}]" if len(request.at) > 1 else request.name
        yield _terms(request, domains, name, 1.0 * below, domains.ones, distributions)
