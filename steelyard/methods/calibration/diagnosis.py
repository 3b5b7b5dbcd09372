"""Why a calibration failed: which controls are at fault, and which bounds would do."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from steelyard.errors import figure, listing
from steelyard.methods.arrays import Index, Vector
from steelyard.methods.calibration.feasibility import Box, Feasibility, Undecided
from steelyard.methods.calibration.widening import Bounds, Limits, Widening
from steelyard.methods.engine.step import StepFailure

SECONDS = 15.0
"""No linear programme runs beyond this time from the start of a diagnosis."""
_CHECK = "Check the controls, or merge thin categories."
_WIDEN = "Widen them, allowing for replicates that need more, or merge thin categories."


class Unmet(StepFailure):
    """The diagnosis is costly, so it waits until somebody asks for the message."""

    def __init__(self, column: int, diagnose: Callable[[], tuple[str, str]]) -> None:
        super().__init__(column, "the controls cannot be met", f". {_CHECK}")
        self._diagnose: Callable[[], tuple[str, str]] | None = diagnose

    def message(self, step: str, replicate: str) -> str:
        if self._diagnose:
            (self.what, self.consequence), self._diagnose = self._diagnose(), None
        return super().message(step, replicate)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Of one column of weights."""

    labels: Sequence[str]
    targets: Vector
    farthest: int
    """The control that the solver missed by most, which need not be at fault."""
    reached: float
    given: Bounds
    limits: Limits
    feasibility: Feasibility
    works: Callable[[Bounds], bool]
    """Whether the solver succeeds under other bounds."""

    def explain(self) -> tuple[str, str]:
        """What goes before the replicate's name in the message, and what follows it."""
        box = self.limits.box(self.given)
        widening = Widening(self.feasibility, self.limits, self.works)
        if self.feasibility.excess(box).any():
            what, why = self._out_of_range(box)
            return what, f"{why} {self._advice(widening)}"
        try:
            proof = self.feasibility.proof(box)
        except Undecided:
            why = "The search for the control at fault gave up, so it may be another."
            return self._unsolved(f"{why} {self._advice(widening)}")
        if proof is None:
            why = f"Some {self._allowed()} do meet them, but the method did not find any."
            return self._unsolved(f"{why} {self._advice(widening, 'Try another `method`.')}")
        widening.proofs.append(proof)
        advice = self._advice(widening)
        named = self._named(self.feasibility.at_fault(proof, box))
        why = f": no {self._allowed()} meet them together, though each is possible alone."
        return f"controls {named} cannot be met", f"{why} {advice}"

    def _named(self, controls: Index) -> str:
        return listing([self.labels[control] for control in controls.tolist()], limit=8)

    def _allowed(self) -> str:
        if self.given:
            return f"weights within {_spelt(self.given)}"
        return "positive weights" if self.limits.method == "raking" else "weights"

    def _out_of_range(self, box: Box) -> tuple[str, str]:
        (least, most), excess = self.feasibility.ranges(box), self.feasibility.excess(box)
        # By ratio, so that half of what is needed is as bad as twice.
        nearest = np.where(excess > 0, most, least)
        sizes = np.maximum(np.abs(nearest), np.abs(self.targets))
        faulty = np.flatnonzero(excess)
        gaps = np.abs(nearest - self.targets)[faulty] / sizes[faulty]
        faulty = faulty[np.argsort(-gaps, kind="stable")]
        worst = faulty[0]
        side = "most" if excess[worst] > 0 else "least"
        why = (
            f": {self._allowed()} come to at {side} {figure(nearest[worst])}, not "
            f"{figure(self.targets[worst])}."
        )
        if faulty.size > 1:
            why += f" Also out of reach: {self._named(faulty[1:])}."
        return f"control {self.labels[worst]} cannot be met", why

    def _unsolved(self, sequel: str) -> tuple[str, str]:
        return "the controls were not met", (
            f": the solver stopped with {self.labels[self.farthest]} at {figure(self.reached)}, "
            f"not {figure(self.targets[self.farthest])}. {sequel}"
        )

    def _advice(self, widening: Widening, otherwise: str = _CHECK) -> str:
        if not self.given:
            return otherwise
        found = []
        with suppress(Undecided):
            for bounds in widening.suggestions(self.given):
                found.append(self._changes(bounds))
            if not found and (hopeless := self._beyond_any_bounds()):
                return f"No bounds would do: no positive weights meet {hopeless}. {_CHECK}"
        if found:
            return f"The tightest bounds that work there are {', or else '.join(found)}. {_WIDEN}"
        if rough := widening.roughly(self.given):
            return f"It works there with {self._changes(rough)}, and perhaps tighter. {_WIDEN}"
        return f"No wider bounds were found that work. {otherwise}"

    def _changes(self, bounds: Bounds) -> str:
        return _spelt({key: ends for key, ends in bounds.items() if ends != self.given[key]})

    def _beyond_any_bounds(self) -> str:
        """The controls that no positive weights meet, if there are any."""
        rows = len(self.limits.per_weight)
        box = np.zeros(rows), np.full(rows, np.inf)
        proof = self.feasibility.proof(box)
        return "" if proof is None else self._named(self.feasibility.at_fault(proof, box))


def _spelt(bounds: Bounds) -> str:
    return " with ".join(
        f"`{key}: [{_number(low)}, {_number(high)}]`" for key, (low, high) in bounds.items()
    )


def _number(value: float) -> str:
    """With no exponent, which YAML might read as text."""
    return np.format_float_positional(value, trim="-")
