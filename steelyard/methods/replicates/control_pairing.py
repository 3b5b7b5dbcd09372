"""Giving the replicates of a survey that estimated our controls to replicates of ours."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Index, Vector
from steelyard.methods.replicates.factors import generator


@dataclass(frozen=True, eq=False)
class ControlPairing:
    """Our replicate r has the controls T + m_r (T_s - T). Each has the full sample first."""

    source: Index
    """s, from 1; 0 for a replicate that keeps T."""
    multipliers: Vector


def pair_controls(ours: Vector, theirs: Sequence[float], seed: int | None) -> ControlPairing:
    """Each of theirs goes at random to j of ours, with m_r = √(k′_s / (j k_r)).

    The method is that of Opsomer and Erciulescu (2021). Both arguments are the replicates' scales.
    """
    if not (each := ours.size // len(theirs)):
        raise SteelyardError(
            f"The controls have {len(theirs):,} replicates, and each needs one of ours, but there "
            f"are {ours.size:,}. Ask for more, as with `method: bootstrap` and a larger `count`, "
            "or use no `replicates`."
        )
    chosen = generator(seed, ["controls"]).permutation(ours.size)[: each * len(theirs)]
    paired = np.arange(chosen.size) % len(theirs)
    source, multipliers = np.zeros(ours.size + 1, dtype=int), np.zeros(ours.size + 1)
    source[chosen + 1] = paired + 1
    multipliers[chosen + 1] = np.sqrt(np.array(theirs)[paired] / (each * ours[chosen]))
    return ControlPairing(source, multipliers)
