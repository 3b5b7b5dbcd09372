"""The regression on the last calibration's x, which a whole family of estimators shares."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from steelyard.errors import listing
from steelyard.methods.arrays import (
    Block,
    Index,
    Mask,
    Sparse,
    Vector,
    count_of,
    matrix,
    renumber,
    scale_rows,
    summing,
    sums_by,
)
from steelyard.methods.calibration.calibrate import Calibration
from steelyard.methods.engine.chain import Chain, Stage
from steelyard.methods.variance.analysis import Variance

Kept = TypeVar("Kept")


def last_calibration(chain: Chain) -> Stage | None:
    stages = [stage for stage in chain.stages if isinstance(stage.step, Calibration)]
    return stages[-1] if stages else None


class Regression:
    """Uses the units with a final weight, and the PSUs that hold any (Valliant, equations 7 to 11).

    A unit whose base weight is 0 was dropped by no step, so it stays, as an observation of 0.
    With no calibration there is no x, and the residuals are the scores themselves.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.kept: dict[object, Any] = {}
        """What estimators work out once, for all chunks of estimates."""
        self.units = np.flatnonzero(chain.carrying | (chain.design.base_weights == 0))
        held = np.bincount(chain.design.psu[self.units], minlength=len(chain.design.psus)) > 0
        self.psus = np.flatnonzero(held)
        self.psu = renumber(chain.design.psu[self.units])
        self.strata = chain.design.strata.among(held, " with a final weight")
        self.w = chain.weights[self.units]
        self.stage = last_calibration(chain)
        if self.stage and isinstance(step := self.stage.step, Calibration):
            kept = step.equations.redundancy.independent
            self.x, self.z = step.equations.model[:, kept], step.equations.instrument[:, kept]
            # Those with no weight have no x of their own, and any other will do.
            self.row = np.where(chain.carrying, step.groups, step.groups[chain.carrying][0])[
                self.units
            ]
            self.d = chain.upto(chain.stages.index(self.stage)).weights[self.units]
            self.g = self.stage.factors[self.row]
            whole = step.equations.inverse(sums_by(self.row, self.d, self.x.shape[0]))
            self.inverse: Block = whole[np.ix_(kept, kept)].T
            """A⁻¹, with A = Σ d z x' and z = q x."""
        else:
            self.x = self.z = sparse.csr_array((1, 0))
            self.row = np.zeros(self.units.size, dtype=int)
            self.d, self.g, self.inverse = self.w, np.ones_like(self.w), np.zeros((0, 0))

    def name_psus(self, among: Mask) -> str:
        found = self.psus[among]
        return listing([self.chain.design.psus.label(psu) for psu in found[:5]], found.size)

    @cached_property
    def corrections(self) -> Vector:
        """c_h for each PSU."""
        return self.strata.corrections()[self.strata.of]

    @cached_property
    def moments(self) -> Sparse:
        """Takes units' scores to Σ d z u."""
        return self.z.T.tocsr() @ summing(self.row, self.x.shape[0], self.d)


def once(work: Callable[[Regression], Kept]) -> Callable[[Regression], Kept]:
    """Keeps a result with its regression."""

    @wraps(work)
    def kept(fit: Regression) -> Kept:
        if work not in fit.kept:
            fit.kept[work] = work(fit)
        return fit.kept[work]

    return kept


class Residuals:
    """e = u - x'B for a chunk of estimates, held as u and B so that nothing is dense by units."""

    def __init__(self, regression: Regression, scores: Sparse) -> None:
        self.regression = regression
        self.scores = scores.tocsr()[regression.units]
        self.coefficients: Block = regression.inverse @ (regression.moments @ self.scores).toarray()

    def score_sums(self, weights: Vector, groups: Index | None = None) -> Block:
        """Σ weights u in each PSU, or in each of other groups of units."""
        groups = self.regression.psu if groups is None else groups
        return np.asarray((summing(groups, weights=weights) @ self.scores).toarray())

    def sums(self, weights: Vector, groups: Index | None = None) -> Block:
        """Σ weights e in each PSU, or in each of other groups of units."""
        fit = self.regression
        groups = fit.psu if groups is None else groups
        x_sums = matrix(groups, fit.row, weights, (count_of(groups), fit.x.shape[0])) @ fit.x
        return self.score_sums(weights, groups) - np.asarray(x_sums @ self.coefficients)

    def squares(self, weights: Vector) -> Vector:
        """Σ weights e² over all units."""
        fit, slopes = self.regression, self.coefficients
        to_rows = summing(fit.row, fit.x.shape[0], weights)
        cross = (fit.x.T @ (to_rows @ self.scores)).toarray()
        gram = fit.x.T @ scale_rows(fit.x, to_rows.sum(axis=1))
        total = self.scores.power(2).T @ weights + (slopes * (gram @ slopes - 2 * cross)).sum(
            axis=0
        )
        return np.maximum(total, 0)

    @cached_property
    def s(self) -> Block:
        """Σ w e in each PSU."""
        return self.sums(self.regression.w)

    def between_psus(self, totals: Block) -> Variance:
        """V(z), from each PSU's total."""
        return self.as_variance(self.regression.strata.variance(totals))

    def as_variance(self, values: Vector) -> Variance:
        return Variance(values, self.regression.strata.degrees_of_freedom)
