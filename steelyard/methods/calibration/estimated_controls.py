"""What a reader should know about controls that another survey estimated."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from steelyard.errors import counted, listing
from steelyard.methods.arrays import Mask, Vector
from steelyard.methods.calibration.controls import AGREEMENT, Margin

_SPREADS, _CHANCE = 3.0, 1e-3


def estimated_notes(margins: Sequence[Margin], user: str) -> list[str]:
    estimated = [margin for margin in margins if margin.totals.shape[1] > 1]
    if not estimated:
        return []
    moves = [_moving(margin) for margin in estimated]
    replicates = counted(int(np.any(moves, axis=0).sum()), "replicate")
    notes = [f"{user} has estimated controls. Standard errors include theirs, from {replicates}."]
    count = sum(len(margin.totals) for margin in estimated)
    astray = [
        label
        for margin, moving in zip(estimated, moves, strict=True)
        for label, values in zip(margin.labels, margin.totals, strict=True)
        if _is_astray(values[1:][moving], values[0], count)
    ]
    if astray:
        notes.append(
            f"{user}: the replicates of the controls {listing(astray)} all lie far to one side of "
            "the total, and that distance is taken for sampling error. See that they are in the "
            "total's unit, and were revised with it."
        )
    return notes


def _moving(margin: Margin) -> Mask:
    """The replicates that move any of its controls. Those of another survey move none."""
    totals, replicates = margin.totals[:, :1], margin.totals[:, 1:]
    return np.asarray(~np.isclose(replicates, totals, AGREEMENT, 0).all(axis=0))


def _is_astray(replicates: Vector, total: float, controls: int) -> bool:
    """Whether they are further off, for their spread, than chance would put any control's."""
    count, leeway = replicates.size, AGREEMENT * abs(total)
    if count < 2 or replicates.min() - leeway <= total <= replicates.max() + leeway:
        return False
    by_chance = -stdtrit(count - 1, _CHANCE / (2 * controls)) / np.sqrt(count)
    return bool(abs(replicates.mean() - total) > max(_SPREADS, by_chance) * replicates.std(ddof=1))
