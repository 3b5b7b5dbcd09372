"""The tightest `bounds` and `weight_bounds` under which a calibration succeeds."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from steelyard.methods.arrays import Block, Vector
from steelyard.methods.calibration.feasibility import Box, Feasibility
from steelyard.methods.calibration.links import Link

BOUNDS, WEIGHT_BOUNDS = "bounds", "weight_bounds"
LOWER, UPPER = 0, 1

Bounds = Mapping[str, tuple[float, float]]
"""What a recipe gives for either key, or for both."""
End = tuple[str, int]

_DIGITS = 3
_WIDEST = 1e9
"""The greatest factor by which an end is moved. A lower end is then 0."""
_ROUGH = (1.25, 2, 5, 100)
_HALVINGS, _MOST_NUDGES = 30, 3


@dataclass(frozen=True, eq=False)
class Limits:
    """What any bounds would mean for the factors of one column of weights."""

    method: str
    per_weight: Block
    """Rows by 1: the factor that gives each copy of a unit the weight 1."""

    @classmethod
    def of(cls, link: Link, weights: Block, given: Bounds) -> "Limits":
        if link.limits is None:
            return cls(link.method, np.ones_like(weights))
        return cls(link.method, link.limits[UPPER] / given[WEIGHT_BOUNDS][UPPER])

    def link(self, bounds: Bounds) -> Link:
        if WEIGHT_BOUNDS not in bounds:
            return Link(self.method, bounds.get(BOUNDS))
        low, high = bounds[WEIGHT_BOUNDS]
        return Link(
            self.method, bounds.get(BOUNDS), (low * self.per_weight, high * self.per_weight)
        )

    def box(self, bounds: Bounds) -> Box:
        low, high = self.link(bounds).extremes(self.per_weight.shape)
        return low[:, 0], high[:, 0]


def given_bounds(link: Link, weights: Block) -> Bounds:
    """The recipe's numbers, from the full sample, where each unit is one copy."""
    given = {BOUNDS: link.bounds} if link.bounds else {}
    if link.limits:
        low, high = (float(f"{(limit * weights).max():.12g}") for limit in link.limits)
        given[WEIGHT_BOUNDS] = low, high
    return given


def moved(bounds: Bounds, ends: Sequence[End], by: float) -> Bounds:
    """Upper ends are multiplied and lower ones divided, and both are rounded outwards."""
    result = dict(bounds)
    for key, side in ends if by > 1 else []:
        low, high = result[key]
        if side == UPPER:
            result[key] = low, _rounded(high * by, math.ceil)
        else:
            result[key] = _rounded(low / by, math.floor) if low and by < _WIDEST else 0.0, high
    return result


def _rounded(value: float, outwards: Callable[[float], int]) -> float:
    exponent = math.floor(math.log10(value)) + 1 - _DIGITS
    return float(f"{outwards(value / 10.0**exponent)}e{exponent}")


class Widening:
    """Ends are moved just until no proof so far holds, which gives a new proof or the answer."""

    def __init__(
        self, feasibility: Feasibility, limits: Limits, works: Callable[[Bounds], bool]
    ) -> None:
        self._feasibility, self._limits, self._works = feasibility, limits, works
        self.proofs: list[Vector] = []

    def suggestions(self, given: Bounds) -> Iterator[Bounds]:
        """Each end that is enough alone. If none is, all together, as little as each can be."""
        ends = [(key, side) for side in (UPPER, LOWER) for key in given]
        alone = False
        for end in ends:
            if found := self._least(given, [end]):
                alone = True
                yield found
        if alone or not (found := self._least(given, ends)):
            return
        for key, side in ends:
            low, high = found[key]
            back = (low, given[key][UPPER]) if side == UPPER else (given[key][LOWER], high)
            found = self._least({**found, key: back}, [(key, side)]) or found
        yield found

    def roughly(self, given: Bounds) -> Bounds | None:
        """Bounds that work, by a few trials and no linear programme."""
        ends = [(key, side) for key in given for side in (LOWER, UPPER)]
        trials = (moved(given, ends, by) for by in _ROUGH)
        return next((t for t in trials if not self._refuted(t) and self._works(t)), None)

    def _refuted(self, bounds: Bounds) -> bool:
        box, feasibility = self._limits.box(bounds), self._feasibility
        if (box[LOWER] > box[UPPER]).any():
            return True
        if any(feasibility.refutes(proof, box) for proof in reversed(self.proofs)):
            return True
        return bool(feasibility.excess(box).any())

    def _least_unrefuted(self, start: Bounds, ends: Sequence[End], least: float) -> float | None:
        if not self._refuted(moved(start, ends, least)):
            return least
        if self._refuted(moved(start, ends, most := _WIDEST)):
            return None
        verdicts: dict[str, bool] = {}  # Rounding makes most of the later trials the same.
        for _ in range(_HALVINGS):
            trial = moved(start, ends, middle := math.sqrt(least * most))
            if str(trial) not in verdicts:
                verdicts[str(trial)] = self._refuted(trial)
            least, most = (middle, most) if verdicts[str(trial)] else (least, middle)
        return most

    def _least(self, start: Bounds, ends: Sequence[End]) -> Bounds | None:
        least, nudges = 1.0, 0
        while nudges <= _MOST_NUDGES and (by := self._least_unrefuted(start, ends, least)):
            self._feasibility.check_time()
            if self._works(trial := moved(start, ends, by)):
                return trial
            if (proof := self._feasibility.proof(self._limits.box(trial))) is not None:
                self.proofs.append(proof)
                least = by
            else:
                # Raking and logit never reach their limits, so they need some room.
                least, nudges = by * (1 + 0.001 * 4**nudges), nudges + 1
        return None
