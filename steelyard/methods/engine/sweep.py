"""Redoing every step in every replicate, a block of replicates at a time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from steelyard.errors import ReplicateFailed
from steelyard.methods.arrays import Block
from steelyard.methods.engine.chain import Chain
from steelyard.methods.engine.step import Incoming, StepFailure
from steelyard.methods.engine.threads import map_in_order

Seen = TypeVar("Seen")

_FINE, _FINER = 2_000, 4
_BLOCK_VALUES = 600_000
_NARROWEST, _WIDEST = 8, 256


@dataclass(frozen=True, eq=False)
class Pass:
    """A block of replicates after the chain's last step."""

    numbers: range
    replicate_factors: Block
    """A row for each of the chain's `factor_rows`."""
    adjustments: Block
    """Cells by replicates: the product of all steps' factors."""
    base: Block
    """Cells by replicates: base weight, before any step."""
    incoming: list[Incoming]
    parameters: list[Block]
    factors: list[Block]
    """For each step, groups by replicates."""


@dataclass(frozen=True)
class Execution:
    """How blocks are scheduled. No choice here changes a result beyond rounding."""

    mapper: Callable[[Callable[[range], Any], Sequence[range]], Iterable[Any]] = map_in_order
    width: int | None = None
    progress: Callable[[int, int], None] | None = None
    """Called with the replicates done and their number."""
    explains: bool = True
    """Whether a failure is worth the time that it takes to explain."""


class Replicator:
    """Takes a block through the steps. It holds arrays only, so it can be sent to a worker."""

    def __init__(self, chain: Chain, explains: bool = True) -> None:
        self._explains = explains
        self.cells, self.replicates = chain.cells, chain.replicates
        self._steps = [(s.step, s.parameters, s.replicate_parameters) for s in chain.stages]
        self._redraws = [stage.redraw for stage in chain.stages]
        self._last_unit = chain.design.last_unit if chain.redraws else None
        self._own_rows = [
            None if units is None else chain.factor_rows[units]
            for units in (stage.step.single_units for stage in chain.stages)
        ]
        self._coarse: Replicator | None = None
        # Steps before one that splits the cells much further run on cells of their own.
        sizes = [stage.step.keeps.size for stage in chain.stages]
        splitting = [
            n for n in range(1, len(sizes)) if sizes[n] > max(_FINE, _FINER * max(sizes[:n]))
        ]
        if splitting and not chain.redraws:
            self._coarse = Replicator(chain.upto(splitting[-1]), explains)
            self._coarse_cell = self._coarse.cells.of[self.cells.members]

    def __call__(self, numbers: range) -> Pass:
        cells, state = self.cells, self._coarse(numbers) if self._coarse else None
        replicate_factors = state.replicate_factors if state else self.replicates.factors(numbers)
        if self._last_unit is not None:
            replicate_factors = replicate_factors[self._last_unit]
        base = cells.base_weights(replicate_factors)
        if state:
            state = replace(
                state, adjustments=state.adjustments.take(self._coarse_cell, 0), base=base
            )
        else:
            state = Pass(numbers, replicate_factors, np.ones_like(base), base, [], [], [])
        scratch = np.empty_like(base)
        for position, (step, full, known) in list(enumerate(self._steps))[len(state.factors) :]:
            undrawn = None
            if (redraw := self._redraws[position]) and numbers.start:
                undrawn = cells.sums[position] @ (base * state.adjustments)
                replicate_factors *= redraw.factors(numbers)
                base[:] = cells.base_weights(replicate_factors)
            weights = np.multiply(base, state.adjustments, out=scratch) if position else base
            rows = self._own_rows[position]
            copies = None if rows is None else replicate_factors.take(rows, axis=0)
            incoming = Incoming(cells.sums[position] @ weights, copies, undrawn, numbers)
            try:
                if known is not None:
                    parameters = known[:, numbers.start : numbers.stop]
                else:
                    parameters = step.fit(incoming) if numbers.start else full
            except StepFailure as failure:
                replicate = self.replicates.describe(numbers[failure.column])
                message = failure.message(step.name, replicate) if self._explains else replicate
                raise ReplicateFailed(message) from None
            factors = step.apply(incoming, parameters)
            state.adjustments[:] *= factors.take(cells.groups[position], 0, scratch, "clip")
            state.incoming.append(incoming)
            state.parameters.append(parameters)
            state.factors.append(factors)
        return state


@dataclass(frozen=True, eq=False)
class _Job(Generic[Seen]):
    replicator: Replicator
    observe: Callable[[Pass], Seen]

    def __call__(self, numbers: range) -> tuple[list[Block], Seen]:
        state = self.replicator(numbers)
        return state.parameters, self.observe(state)


def blocks(chain: Chain, width: int | None = None) -> list[range]:
    """The full sample, then the replicates in blocks that stay in cache."""
    rows = max(chain.cells.base.shape)
    narrowest = _NARROWEST if rows > _BLOCK_VALUES // 3 else 2 * _NARROWEST
    width = width or min(max(_BLOCK_VALUES // rows // 8 * 8, narrowest), _WIDEST)
    stop = len(chain.replicates) + 1
    return [range(1), *(range(start, min(start + width, stop)) for start in range(1, stop, width))]


def sweep(
    chain: Chain, observe: Callable[[Pass], Seen], execution: Execution | None = None
) -> tuple[Chain, list[Seen]]:
    """Fit whatever is not yet fitted in every replicate, and show each block to `observe`."""
    execution = execution or Execution()
    ranges = blocks(chain, execution.width)
    job = _Job(Replicator(chain, execution.explains), observe)
    mapper = execution.mapper if len(ranges) > 2 else _here
    fitted, seen = [], []
    for numbers, (parameters, observed) in zip(ranges, mapper(job, ranges), strict=True):
        fitted.append(parameters)
        seen.append(observed)
        if execution.progress:
            execution.progress(numbers.stop - 1, len(chain.replicates))
    return chain.with_parameters([np.hstack(parts) for parts in zip(*fitted, strict=True)]), seen


def _here(job: Callable[[range], Any], ranges: Sequence[range]) -> Iterable[Any]:
    return map_in_order(job, ranges, threads=1)
