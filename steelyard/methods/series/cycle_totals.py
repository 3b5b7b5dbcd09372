"""What a series needs of one cycle. A run stores it, so that nothing is weighted again."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from steelyard.methods.arrays import Block, Mask, Vector
from steelyard.methods.engine.chain import Chain
from steelyard.methods.estimates.distribution import Distribution
from steelyard.methods.estimates.pairing import has_later_variance, shrinks_rotation
from steelyard.methods.estimates.targets import Targets
from steelyard.methods.replicates.lineage import are_related, signature
from steelyard.methods.sampling.codes import folded
from steelyard.methods.variance.analysis import Analysis

TOTAL, QUANTILE = "total", "quantile"
PROPORTIONS = ("logit", "korn_graubard")


class Term(NamedTuple):
    request: str
    """The estimate's settings, as JSON."""
    name: str
    domain: str
    """That of its row, which the two sides of a contrast share."""
    kind: str
    """TOTAL, QUANTILE, or for a ratio the kind of its interval."""
    coefficient: float
    """In its row. It is negative for the second side of a contrast."""


@dataclass(frozen=True, eq=False)
class Replication:
    """As much of a cycle's replicates as tells whether another's continue them, and how well."""

    lineage: tuple[str, ...]
    scales: Vector
    centre: str
    has_later_variance: bool
    corrected_psus: str
    """A hash of the PSUs' codes, where a correction would shrink the variance of replacing them."""

    def deviations(self, values: Block) -> Block:
        """√k_r (θ_r - θ), from values in the full sample and then in each replicate."""
        full, replicated = values[:, :1], values[:, 1:]
        if self.centre == "mean" and replicated.size:
            full = replicated.mean(axis=1, keepdims=True)
        return np.sqrt(self.scales[: replicated.shape[1]]) * (replicated - full)


@dataclass(frozen=True, eq=False)
class CycleTotals:
    terms: list[Term]
    """In the order of the rows of estimates."""
    numerators: Block
    """Terms by replicates, the full sample first."""
    denominators: Block
    replication: Replication

    @cached_property
    def keys(self) -> list[tuple[str, str, str]]:
        """Each term's row, by a name that does not depend on how its codes are spelt."""
        names = [(term.request, term.name, term.domain) for term in self.terms]
        plain = {name: (name[0], _unspelt(name[1]), _unspelt(name[2])) for name in names}
        uses = Counter(plain.values())
        return [plain[name] if uses[plain[name]] == 1 else name for name in names]

    @cached_property
    def sides(self) -> list[tuple[tuple[str, str, str], bool]]:
        """A name for each term: its row's key, and whether it is that row's first."""
        return list(zip(self.keys, self.opens_row.tolist(), strict=True))

    @cached_property
    def opens_row(self) -> Mask:
        return np.array([term.coefficient > 0 for term in self.terms], dtype=bool)


def _unspelt(label: str) -> str:
    return "".join(map(folded, re.split(r"([=,\[\]]| minus )", label)))


def are_coordinated(cycles: Sequence[Replication]) -> bool:
    """Whether replicate r of each cycle continues replicate r of the one before it."""
    lineages = [cycle.lineage for cycle in cycles]
    return all(lineages) and all(map(are_related, lineages, lineages[1:]))


def replication_of(chain: Chain, names_psus: bool) -> Replication:
    """`names_psus` is false where PSUs are numbered by their places in the file."""
    replicates, design = chain.replicates, chain.design
    lineage, settings, psus = replicates.lineage, replicates.settings, ""
    if settings and len(replicates):
        if not (names_psus or settings.group or settings.method == "supplied"):
            lineage = lineage if replicates.times is not None else ()
        elif not lineage:
            lineage = (signature(design, replicates, chain.units),)
        if shrinks_rotation(chain):
            psus = hashlib.sha256("\0".join(design.psus.labels).encode()).hexdigest()
    return Replication(
        lineage, replicates.scales, replicates.centre, has_later_variance(chain), psus
    )


def described_terms(targets: Targets) -> list[Term]:
    terms, domains = targets.terms, np.repeat(targets.domains, 1 + targets.is_contrast).tolist()
    texts = {r: r.model_dump_json(exclude_defaults=True) for r in set(terms.requests)}
    found = []
    for term, interval in enumerate(terms.intervals):
        kind = QUANTILE if isinstance(interval, Distribution) else interval
        found.append(
            Term(
                texts[terms.requests[term]],
                terms.names[term],
                domains[term],
                kind if terms.is_ratio[term] else TOTAL,
                float(targets.coefficients[term]),
            )
        )
    return found


def cycle_totals(analysis: Analysis, replication: Replication) -> CycleTotals:
    targets, weights = analysis.targets, analysis.chain.weights
    totals = np.r_[targets.numerators @ weights, targets.denominators @ weights][:, None]
    if analysis.totals is not None:
        totals = np.hstack([totals, analysis.totals])
    numerators, denominators = np.split(totals, 2)
    return CycleTotals(described_terms(targets), numerators, denominators, replication)
