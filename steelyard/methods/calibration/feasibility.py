"""Whether any factors within given limits meet the controls, by linear programming.

None do exactly if some combination y of the controls asks for more than the weights can give
(Farkas's lemma). Such a y is called a proof here. The controls in it are the ones at fault.
"""

import time
from contextlib import suppress

import numpy as np
from scipy import sparse

from steelyard.methods.arrays import (
    Index,
    Sparse,
    Vector,
    combine,
    quotient,
    ranks,
    representatives,
    summing,
    sums_by,
)
from steelyard.methods.calibration.solver import Equations

Box = tuple[Vector, Vector]
"""The least and the greatest factor of each row. Either may be infinite."""

_NOISE = 1e-9
_FEW, _MOST_TO_PRUNE = (4, 16, 64), 16


class Undecided(Exception):
    """The time ran out, or the linear programme could not be solved."""


class Feasibility:
    """For one column of weights. Rows with the same z and the same `caps` share one factor.

    The variables are the weights of those sets of rows, in units of their mean, and each control
    is in units of its largest entry.
    """

    def __init__(
        self,
        equations: Equations,
        weights: Vector,
        targets: Vector,
        scales: Vector,
        caps: Vector,
        deadline: float,
    ) -> None:
        rows = np.flatnonzero(weights)
        shared = combine([_alike(equations.instrument[rows]), ranks(caps[rows])], rows.size)
        sizes = sums_by(shared, np.abs(weights[rows]))
        means = summing(shared, weights=weights[rows] / sizes[shared]) @ equations.model[rows]
        largest = abs(means).max(axis=0).toarray().ravel()
        largest[largest == 0] = 1
        self._rows, self._sizes = rows[representatives(shared)], sizes / sizes.mean()
        self._model: Sparse = (means @ sparse.diags_array(1 / largest)).tocsr()
        self._above, self._below = self._model.maximum(0).T, self._model.minimum(0).T
        self._above.eliminate_zeros()  # A stored 0 times an infinite end would be NaN.
        self._below.eliminate_zeros()
        self._units = largest * sizes.mean()
        self._targets, self._scales = targets / self._units, scales / self._units
        self._deadline = deadline

    def check_time(self) -> float:
        """The seconds that are left."""
        if (left := self._deadline - time.monotonic()) <= 0:
            raise Undecided
        return left

    def _ends(self, box: Box) -> Box:
        return box[0][self._rows] * self._sizes, box[1][self._rows] * self._sizes

    def ranges(self, box: Box) -> tuple[Vector, Vector]:
        """The least and the most that each control can come to, with no regard to the others."""
        low, high = self._ends(box)
        above, below = self._above, self._below
        least, most = above @ low + below @ high, above @ high + below @ low
        return least * self._units, most * self._units

    def excess(self, box: Box) -> Vector:
        """The part of each target that is out of range: above 0 if too high, below if too low."""
        targets = self._targets * self._units
        excess = (targets - np.clip(targets, *self.ranges(box))) / (self._scales * self._units)
        return np.where(np.abs(excess) > _NOISE, excess, 0)

    def refutes(self, proof: Vector, box: Box) -> bool:
        (low, high), gains = self._ends(box), self._model @ proof
        noise = _NOISE * np.abs(proof).max()
        up, down = gains > noise, gains < -noise
        most = gains[up] @ high[up] + gains[down] @ low[down]
        return bool(proof @ self._targets - most > _NOISE * (np.abs(proof) @ self._scales))

    def proof(self, box: Box, controls: Index | None = None) -> Vector | None:
        """A proof that these controls, or all, cannot be met. Nothing if they can.

        The programme minimises the largest miss. Its duals are the proof, and favour few controls.
        """
        controls = np.arange(self._targets.size) if controls is None else controls
        model, count = self._model[:, controls], controls.size
        alike = _alike(model)
        low, high = (sums_by(alike, end) for end in self._ends(box))
        ones = np.ones((count, 1))
        misses, unused = sparse.eye_array(count), sparse.csr_array((count, low.size))
        from scipy.optimize import linprog  # Slow to load, and needed only after a failure.

        result = linprog(
            np.r_[np.zeros(low.size + count), 1],
            A_ub=sparse.block_array([[unused, misses, -ones], [unused, -misses, -ones]]),
            b_ub=np.zeros(2 * count),
            A_eq=sparse.hstack([model[representatives(alike)].T, misses, np.zeros((count, 1))]),
            b_eq=self._targets[controls],
            bounds=np.c_[np.r_[low, [-np.inf] * count, 0], np.r_[high, [np.inf] * (count + 1)]],
            method="highs-ipm",
            options={"time_limit": self.check_time(), "presolve": False},
        )
        if not result.success:
            raise Undecided
        proof, duals = np.zeros(self._targets.size), result.eqlin.marginals
        proof[controls] = np.where(np.abs(duals) > _NOISE / 1000, duals, 0)
        return proof if self.refutes(proof, box) else None

    def at_fault(self, proof: Vector, box: Box) -> Index:
        """The controls of a proof, less those it can do without. The weightiest come first."""
        with suppress(Undecided):
            ranked = self._ranked(proof)
            for count in (count for count in _FEW if count < ranked.size):
                if (smaller := self.proof(box, ranked[:count])) is not None:
                    proof = smaller
                    break
            ranked = self._ranked(proof)
            for control in ranked[::-1] if ranked.size <= _MOST_TO_PRUNE else []:
                others = np.setdiff1d(np.flatnonzero(proof), control)
                if proof[control] and others.size:
                    smaller = self.proof(box, others)
                    proof = proof if smaller is None else smaller
        return self._ranked(proof)

    def _ranked(self, proof: Vector) -> Index:
        order = np.argsort(-np.abs(proof) * self._scales, kind="stable")
        return order[: np.count_nonzero(proof)]


def _alike(rows: Sparse) -> Index:
    """The same number for rows that are equal but for rounding, told by two arbitrary sums."""
    largest = abs(rows).max(axis=0).toarray().reshape(-1, 1)
    arbitrary = np.random.default_rng(0).uniform(1, 2, (rows.shape[1], 2))
    sums = np.round(rows @ quotient(arbitrary, largest), 12)
    return combine([ranks(column) for column in sums.T], rows.shape[0])
