"""What is to be estimated, written as totals of unit values and ratios of those totals."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from steelyard.methods.arrays import Block, Index, Mask, Sparse, Vector, quotient, scale_rows
from steelyard.methods.chain import Chain
from steelyard.methods.units import RESPONDENT
from steelyard.schemas.estimates import EstimateSettings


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

    def __len__(self) -> int:
        return len(self.names)

    def first(self, count: int) -> "Targets":
        return Targets(*(getattr(self, part.name)[:count] for part in fields(self)))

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
    parts = [_targets(chain, request) for request in requests]
    return Targets(
        [name for part in parts for name in part.names],
        [domain for part in parts for domain in part.domains],
        sparse.vstack([part.numerators for part in parts], format="csr"),
        sparse.vstack([part.denominators for part in parts], format="csr"),
        sparse.vstack([part.members for part in parts], format="csr"),
        np.concatenate([part.is_ratio for part in parts]),
        np.concatenate([part.missing for part in parts]),
    )


def _targets(chain: Chain, request: EstimateSettings) -> Targets:
    """Only respondents have values. Everyone else counts as zero, and stays in the design."""
    units = chain.units
    inside = chain.carrying & (chain.status == RESPONDENT)
    for column in request.by:
        inside = inside & (units.categories(column).codes >= 0)
    domains = units.cross(request.by, inside, f"Estimate '{request.name}'")
    labels = domains.labels or [""]
    columns = [units.numbers(column) for column in request.number_columns()]
    valued = inside & ~np.isnan(columns).any(axis=0)
    members = np.flatnonzero(valued)
    members = members[np.argsort(domains.codes[members], kind="stable")].astype(np.int32)
    starts = np.r_[0, np.cumsum(np.bincount(domains.codes[members], minlength=len(labels)))]

    def rows(values: Vector) -> Sparse:
        parts = values, members.copy(), starts.astype(np.int32)
        result = sparse.csr_array(parts, shape=(len(labels), len(units)))
        result.eliminate_zeros()
        return result

    ones = rows(np.ones(members.size))
    if request.ratio:
        denominators = rows(columns[1][members])
    else:
        denominators = ones if request.mean else sparse.csr_array(ones.shape)
    return Targets(
        [request.name] * len(labels),
        labels,
        rows(columns[0][members]),
        denominators,
        ones,
        np.full(len(labels), request.total is None),
        np.bincount(domains.codes[inside & ~valued], minlength=len(labels)),
    )
