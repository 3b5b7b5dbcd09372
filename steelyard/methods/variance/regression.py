"""The regression on the last calibration's x, which a whole family of estimators shares."""

from functools import cached_property

import numpy as np
from scipy import sparse

from steelyard.methods.arrays import Block, Sparse, Vector, matrix, renumber, summing, sums_by
from steelyard.methods.chain import Chain, Stage
from steelyard.methods.steps.calibrate import Calibration


def last_calibration(chain: Chain) -> Stage | None:
    stages = [stage for stage in chain.stages if isinstance(stage.step, Calibration)]
    return stages[-1] if stages else None


class Regression:
    """Uses the units with a final weight, and the PSUs that hold any (Valliant, equations 7 to 11).

    With no calibration there is no x, and the residuals are the scores themselves.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.units = np.flatnonzero(chain.carrying)
        held = np.bincount(chain.design.psu[self.units], minlength=len(chain.design.psus)) > 0
        self.psus = np.flatnonzero(held)
        self.psu = renumber(chain.design.psu[self.units])
        self.strata = chain.design.strata.among(held, " with a final weight")
        self.w = chain.weights[self.units]
        self.stage = last_calibration(chain)
        if self.stage and isinstance(step := self.stage.step, Calibration):
            kept = step.equations.redundancy.independent
            self.x, self.z = step.equations.model[:, kept], step.equations.instrument[:, kept]
            self.row = step.groups[self.units]
            self.d = chain.upto(chain.stages.index(self.stage)).weights[self.units]
            self.g = self.stage.factors[self.row]
            whole = step.equations.inverse(sums_by(self.row, self.d, self.x.shape[0]))
            self.inverse: Block = whole[np.ix_(kept, kept)].T
            """A⁻¹, with A = Σ d z x' and z = q x."""
        else:
            self.x = self.z = sparse.csr_array((1, 0))
            self.row = np.zeros(self.units.size, dtype=int)
            self.d, self.g, self.inverse = self.w, np.ones_like(self.w), np.zeros((0, 0))

    def by_psu_and_row(self, weights: Vector) -> Sparse:
        return matrix(self.psu, self.row, weights, (self.psus.size, self.x.shape[0]))

    @cached_property
    def moments(self) -> Sparse:
        """Takes units' scores to Σ d z u."""
        return self.z.T.tocsr() @ summing(self.row, self.x.shape[0], self.d)


class Residuals:
    """e = u - x'B for a chunk of estimates, held as u and B so that nothing is dense by units."""

    def __init__(self, regression: Regression, scores: Sparse) -> None:
        self.regression = regression
        self.scores = scores.tocsr()[regression.units]
        self.coefficients: Block = regression.inverse @ (regression.moments @ self.scores).toarray()

    def score_sums(self, weights: Vector) -> Block:
        """Σ weights u in each PSU."""
        regression = self.regression
        return np.asarray(
            (summing(regression.psu, regression.psus.size, weights) @ self.scores).toarray()
        )

    def sums(self, weights: Vector) -> Block:
        """Σ weights e in each PSU."""
        regression = self.regression
        x_sums = regression.by_psu_and_row(weights) @ regression.x
        return self.score_sums(weights) - np.asarray(x_sums @ self.coefficients)

    @cached_property
    def s(self) -> Block:
        """Σ w e in each PSU."""
        return self.sums(self.regression.w)
