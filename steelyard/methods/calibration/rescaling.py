"""`rescale`: making margins that were rounded, or come from different sources, agree."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Index, matrix, quotient, summing
from steelyard.methods.calibration.controls import AGREEMENT, Margin

_ROUNDS = 200


def _common_sets(first: Margin, second: Margin) -> tuple[Index, Index]:
    """For each margin's categories, the least set of units that both make up from whole ones."""
    one, other = first.crossing, second.crossing
    known = (one.codes >= 0) & (other.codes >= 0)
    links = matrix(one.codes[known], other.codes[known], 1.0, (len(one), len(other)))
    sets = connected_components(sparse.block_array([[None, links], [links.T, None]]))[1]
    # A category whose units are all blank in the other margin links nothing. Then only sums agree.
    if set(sets[: len(one)]) != set(sets[len(one) :]):
        sets = np.zeros_like(sets)
    return sets[: len(one)], sets[len(one) :]


def rescaled(margins: list[Margin], leeway: float, user: str) -> tuple[list[Margin], list[str]]:
    """Each margin scaled to agree with those before it, the overall one coming first; and notes.

    `leeway` limits the move of the totals. Their own replicates move as far as they must.
    """
    ordered = sorted(margins, key=lambda margin: bool(margin.crossing.columns))
    totals = {margin: margin.totals for margin in ordered}
    pairs = [(a, b, *_common_sets(a, b)) for a, b in combinations(ordered, 2) if a.of == b.of]
    for _ in range(_ROUNDS):
        moved = 0.0
        for first, second, first_sets, second_sets in pairs:
            wanted, found = (
                summing(first_sets) @ totals[first],
                summing(second_sets) @ totals[second],
            )
            ratios = quotient(wanted, found, 1.0)
            totals[second] = totals[second] * ratios[second_sets]
            moved = max(moved, np.abs(ratios - 1).max())
        if moved < AGREEMENT / 1000:
            break
    notes = []
    for margin in ordered:
        change = np.abs(quotient(totals[margin][:, 0], margin.totals[:, 0], 1.0) - 1).max()
        if change > leeway:
            raise SteelyardError(
                f"{user}: {margin.name} would have to move by {100 * change:.3g}% to agree with "
                f"the others, and `rescale` allows {100 * leeway:g}%. Correct the controls."
            )
        if change > AGREEMENT:
            notes.append(f"{user} rescaled {margin.name} by up to {100 * change:.2g}%.")
    return [replace(margin, totals=totals[margin]) for margin in margins], notes
