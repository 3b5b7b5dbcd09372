"""How far weights are from what they must be, as a relative error for each class or control."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from steelyard.gates.membership import Classes
from steelyard.methods.arrays import Block, Mask, Vector

Gaps = list[tuple[str, float]]
"""Subjects and their errors. A subject may come more than once, and its worst error counts."""
Measured = list[tuple[str, int, float]]
"""Subjects, each with a replicate and its value there."""


def relative(errors: Block, scales: Block) -> Block:
    """No error is 0 on any scale. An error that cannot be worked out is infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(errors == 0, 0, np.abs(errors / scales))
    return np.where(np.isnan(ratios), np.inf, ratios)


def worst_replicates(
    labels: Sequence[str], values: Block, bound: str = "max", counted: Mask | None = None
) -> Measured:
    """From subjects by replicates, of which the first is the full sample and is passed over.

    A NaN is worst of all. Only `counted` values count, and a subject may have none.
    """
    if values.shape[1] < 2:
        return []
    counted = np.ones(values.shape, dtype=bool) if counted is None else counted
    badness = np.where(np.isnan(values), np.inf, -values if bound == "min" else values)
    least = np.finfo(float).min
    worst = np.where(counted, np.maximum(badness, least), -np.inf)[:, 1:].argmax(axis=1) + 1
    return [
        (labels[line], replicate, float(values[line, replicate]))
        for line, replicate in enumerate(worst.tolist())
        if counted[line, replicate]
    ]


def named(labels: Sequence[str], errors: Vector) -> Gaps:
    return list(zip(labels, errors.tolist(), strict=True))


def misplaced(classes: Classes, weights: Vector, due: Vector, scale: Vector | None = None) -> Gaps:
    """Σ |w − due| over Σ |scale| in each class, so that units' errors cannot cancel."""
    sizes = classes.sums(np.abs(due if scale is None else scale))
    return named(classes.labels, relative(classes.sums(np.abs(weights - due)), sizes))


@dataclass(frozen=True, eq=False)
class Totals:
    """What Σ w x must come to in each class."""

    classes: Classes
    x: Vector
    targets: Vector

    def scales(self, weights: Vector) -> Vector:
        """The targets, but for one that is near 0 because values of both signs cancel."""
        values = self.x * np.abs(weights)
        gross, net = self.classes.sums(np.abs(values)), self.classes.sums(values)
        scales = np.maximum(np.abs(self.targets), 1e-3 * (gross - np.abs(net)))
        return np.where(scales > 0, scales, gross)

    def gaps(self, weights: Vector, incoming: Vector) -> Gaps:
        errors = self.classes.sums(self.x * weights) - self.targets
        return named(self.classes.labels, relative(errors, self.scales(incoming)))
