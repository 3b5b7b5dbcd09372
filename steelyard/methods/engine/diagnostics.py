"""What a stage did in each replicate, measured from its outgoing weights, for gates and audits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from steelyard.methods.arrays import Block, Vector, matrix, quotient
from steelyard.methods.engine.chain import Chain
from steelyard.methods.engine.sweep import Execution, Pass, sweep
from steelyard.methods.sampling.status import response_rate


@dataclass(frozen=True, eq=False)
class Diagnostics:
    summary: dict[str, Vector]
    """Each a value for each replicate, the full sample first."""
    ledger: dict[str, Block]
    """Each as lines by replicates."""


class _Observer:
    """A replicate factor counts as copies of a unit, so it adds nothing to Kish's deff."""

    def __init__(self, chain: Chain) -> None:
        cells, design = chain.cells, chain.design
        self.counts = cells.by_factor(1.0 * (design.base_weights > 0))
        self.squares = cells.by_factor(design.base_weights**2)
        self.by_status = matrix(
            chain.status.codes, chain.factor_rows, design.base_weights, (4, cells.base.shape[1])
        )
        self.carrying = cells.totals(1.0 * chain.carrying) > 0
        self.step = chain.stages[-1].step if chain.stages else None
        if self.step:
            self.sums = cells.sums[-1]

    def __call__(self, state: Pass) -> Diagnostics:
        weights, factors = state.base * state.adjustments, state.replicate_factors
        units = self.counts @ (factors != 0).astype(float)
        copies = self.carrying @ (self.counts @ factors)
        squares = ((self.squares @ factors) * state.adjustments**2).sum(axis=0)
        total = weights.sum(axis=0)
        summary = {
            "units": self.carrying @ units,
            "weight_sum": total,
            "kish": quotient(copies * squares, total**2, np.nan),
            # A supplied replicate may be negative from the start, which is no step's doing.
            "negative_weights": (units * (state.adjustments < 0)).sum(axis=0),
            "missing_weights": (units * ~np.isfinite(weights)).sum(axis=0),
            "response_rate": response_rate(self.by_status @ factors),
        }
        if self.step is None:
            return Diagnostics(summary, {})
        incoming, outgoing, units = state.incoming[-1], self.sums @ weights, self.sums @ units
        adjusted = (units > 0) & self.step.adjusts[:, None]
        summary["min_factor"] = np.where(adjusted, state.factors[-1], np.inf).min(axis=0)
        summary["max_factor"] = np.where(adjusted, state.factors[-1], -np.inf).max(axis=0)
        summary |= self.step.measures(incoming, state.parameters[-1])
        sums = partial(self.step.line_sums, parameters=state.parameters[-1])
        receiving, is_class = self.step.adjusts[:, None], self.step.ledger.kind == "class"
        ledger = {
            "units": sums(units, as_members=True),
            "receivers": sums(receiving * units, as_members=True),
            "received": sums(receiving * incoming.weights),
            "before": sums(incoming.totals),
            "after": sums(outgoing),
        }
        ledger["target"] = ledger["before"] if is_class else self.step.targets(incoming)
        ledger["factor"] = quotient(sums(receiving * outgoing), ledger["received"], np.nan)
        return Diagnostics(summary, ledger)


def _observe_all(observers: Sequence[Callable[[Pass], Any]], state: Pass) -> list[Any]:
    return [observe(state) for observe in observers]


def diagnose(
    chain: Chain, execution: Execution | None = None, totals: Sequence[Callable[[Pass], Block]] = ()
) -> tuple[Chain, Diagnostics, list[Block]]:
    """Fit the chain's last stage in every replicate, and measure what it did.

    Any `totals` are taken in the same sweep, and come back as rows by replicates.
    """
    chain, found = sweep(chain, partial(_observe_all, [_Observer(chain), *totals]), execution)
    seen, *taken = zip(*found, strict=True)
    summary = {key: np.concatenate([part.summary[key] for part in seen]) for key in seen[0].summary}
    ledger = {key: np.hstack([part.ledger[key] for part in seen]) for key in seen[0].ledger}
    return chain, Diagnostics(summary, ledger), list(map(np.hstack, taken))
