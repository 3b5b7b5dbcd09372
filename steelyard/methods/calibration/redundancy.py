"""Finding the controls that follow from others."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from steelyard.methods.arrays import Block, Index, Sparse, Vector, quotient

_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Redundancy:
    independent: Index
    identities: Block
    """Controls by identities: combinations of controls that are 0 for every unit."""

    def reconciled(self, targets: Vector, scales: Vector) -> Vector:
        """The nearest targets, in relative terms, that satisfy every identity exactly.

        This spreads the rounding in a controls file, which would otherwise all fall on
        whichever controls are left out of the equations.
        """
        if not self.identities.size:
            return targets
        weighted = self.identities * scales[:, None]
        norms = np.linalg.norm(weighted, axis=0)
        gaps = self.identities.T @ targets
        change = linalg.lstsq((weighted / norms).T, gaps / norms, lapack_driver="gelsy")[0]
        return np.asarray(targets - change * scales)


def find_redundancy(model: Sparse) -> Redundancy:
    """By pivoted Cholesky factorisation of the model matrix's cross-product."""
    gram = (model.T @ model).toarray()
    scale = quotient(1.0, np.sqrt(np.diag(gram)), 1.0)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(
        gram * scale * scale[:, None], tol=_RANK_TOLERANCE
    )
    kept, dropped = pivots[:rank] - 1, pivots[rank:] - 1
    identities = np.zeros((scale.size, dropped.size))
    identities[dropped, np.arange(dropped.size)] = 1
    if rank and dropped.size:
        scaled = linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
        scaled[np.abs(scaled) < 1e-9] = 0
        coefficients = scaled * scale[kept, None] / scale[dropped]
        whole = np.round(coefficients)
        exact = np.isclose(coefficients, whole, rtol=1e-9, atol=0)
        identities[kept] = -np.where(exact, whole, coefficients)
    return Redundancy(np.sort(kept), identities)
