"""Estimators that correct each PSU's residuals for its leverage (Kennel and Valliant).

D_i = w_i' (I - H_ii)⁻¹ e_i is a weighted sum of residuals. Its weights are the same for every
estimate, so they are worked out once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import (
    Block,
    Index,
    Mask,
    Sparse,
    Vector,
    combine,
    members_of,
    representatives,
    scale_rows,
    summing,
    sums_by,
)
from steelyard.methods.variance.analysis import Variance
from steelyard.methods.variance.regression import Regression, Residuals, once

_VALUES_AT_ONCE = 2_000_000
_SINGULAR = 1e7
"""The trace of (I - H_ii)⁻¹ from which a leverage counts as 1."""


@dataclass(frozen=True, eq=False)
class _Part:
    """Some units, with the model's rows and A⁻¹ on the columns that those units touch."""

    psu: Index
    row: Index
    x: Sparse
    z: Sparse
    inverse: Block

    def corrected(self, d: Vector, w: Vector) -> tuple[Vector, Index]:
        """(I - H_ii)⁻ᵀ w_i for each PSU, and the PSUs whose leverage is 1.

        Units of a PSU with the same x are solved for together, and PSUs with equally many
        distinct x in one batch, in the smaller of the two systems that give the answer.
        """
        pair = combine([self.psu, self.row], self.row.size)
        first = representatives(pair)
        pair_d, pair_w = sums_by(pair, d), sums_by(pair, w)
        psus, starts, sizes = np.unique(self.psu[first], return_index=True, return_counts=True)
        shifts, singular = np.zeros(first.size), np.zeros(psus.size, dtype=bool)
        width = self.x.shape[1]
        for size in np.unique(sizes) if width else ():
            alike, step = np.flatnonzero(sizes == size), max(1, _VALUES_AT_ONCE // (size * width))
            for batch in (alike[start : start + step] for start in range(0, alike.size, step)):
                pairs = starts[batch, None] + np.arange(size)
                rows = self.row[first[pairs.ravel()]]
                fitted = (self.x[rows] @ self.inverse).reshape(*pairs.shape, width)
                z = self.z[rows].toarray().reshape(fitted.shape)
                shifts[pairs], singular[batch] = _shifts(fitted, z, pair_d[pairs], pair_w[pairs])
        return w + d * shifts[pair], psus[singular]


def _shifts(fitted: Block, z: Block, d: Block, w: Block) -> tuple[Block, Mask]:
    """t = Z F'(w + d t) for each PSU of a batch, where F = X A⁻¹ is PSUs by rows by columns."""
    across = fitted.transpose(0, 2, 1)
    by_rows = z.shape[1] <= z.shape[2]
    hat = (z @ across) * d[:, None, :] if by_rows else across @ (z * d[:, :, None])
    system = np.eye(hat.shape[1]) - hat
    singular = np.linalg.slogdet(system)[0] == 0
    system[singular] = np.eye(hat.shape[1])
    inverse, moments = np.linalg.inv(system), across @ w[:, :, None]
    shifts = inverse @ (z @ moments) if by_rows else z @ (inverse @ moments)
    return shifts[:, :, 0], singular | (np.abs(np.trace(inverse, axis1=1, axis2=2)) > _SINGULAR)


def _refuse_leverage(fit: Regression, psus: Index) -> None:
    # A PSU that adds no variance needs no correction.
    if (among := np.isin(np.arange(fit.psus.size), psus) & (fit.corrections > 0)).any():
        raise SteelyardError(
            f"PSU {fit.name_psus(among)} has leverage 1: some control rests on it alone, so the "
            "hat-matrix variances do not exist. Merge thin categories, or use `sandwich` or "
            "`linearized`."
        )


@once
def _hat_weights(fit: Regression) -> Vector:
    weights, singular = _Part(fit.psu, fit.row, fit.x, fit.z, fit.inverse).corrected(fit.d, fit.w)
    _refuse_leverage(fit, singular)
    return np.where(np.isin(fit.psu, singular), fit.w, weights)


def _corrected_sums(e: Residuals) -> Block:
    """D_i."""
    return e.sums(_hat_weights(e.regression))


def hat_sandwich(e: Residuals) -> Variance:
    """Σ c_h D_i s_i, a negative term replaced by s_i² (equation 2.11)."""
    terms = _corrected_sums(e) * e.s
    return e.as_variance(e.regression.corrections @ np.where(terms < 0, e.s**2, terms))


def hat_jackknife(e: Residuals) -> Variance:
    """V(D) (equation 2.13)."""
    return e.between_psus(_corrected_sums(e))


def hat_jackknife_uncentred(e: Residuals) -> Variance:
    """Σ c_h D_i² (equation 2.14)."""
    return e.as_variance(e.regression.corrections @ _corrected_sums(e) ** 2)


def leverage(e: Residuals) -> Variance:
    """Σ c_h (D_i - mean D_h)² (Valliant, equation 11)."""
    fit = e.regression
    return e.as_variance(fit.corrections @ fit.strata.deviations(_corrected_sums(e)) ** 2)


@dataclass(frozen=True, eq=False)
class _Deletions:
    """Deleting PSU i changes an estimate by a constant of its stratum, less f Σ_i ω e_h.

    e_h is the residual when the whole stratum is scaled by f. So Σ_i ω e_h is Σ_i ω e, less
    `to_psus` times `moments` of e.
    """

    weights: Vector
    to_psus: Sparse
    moments: Sparse


@once
def _deletions(fit: Regression) -> _Deletions:
    strata, weights = fit.strata, fit.w.copy()
    by_stratum = members_of(strata.of[fit.psu])
    to_psus, moments, psus, units_in_order = [], [], [], []
    for stratum in np.flatnonzero((strata.corrections() > 0) & (strata.sizes > 1)):
        units = by_stratum[stratum]
        f, d, w = strata.inflations[stratum], fit.d[units], fit.w[units]
        x, z = fit.x[fit.row[units]], fit.z[fit.row[units]]
        touched = np.union1d(x.indices, z.indices)
        x, z, inverse = x[:, touched], z[:, touched], fit.inverse[np.ix_(touched, touched)]
        # First scale up the whole stratum, by updating A⁻¹; then take each PSU out of it.
        own = (scale_rows(z, (f - 1) * d).T @ x).toarray()
        inverse = np.linalg.solve(np.eye(touched.size) + inverse @ own, inverse)
        scaled = w - (f - 1) * d * (z @ (inverse.T @ (x.T @ w)))
        same_x = combine([fit.row[units]], units.size)
        first = representatives(same_x)
        part = _Part(fit.psu[units], same_x, x[first], z[first], inverse)
        corrected, singular = part.corrected(f * d, scaled)
        _refuse_leverage(fit, singular)
        weights[units] = corrected
        local = combine([fit.psu[units]], units.size)
        to_psus.append(sparse.csr_array((summing(local, weights=corrected) @ x) @ inverse))
        moments.append(scale_rows(z, (f - 1) * d).T)
        psus.append(np.unique(fit.psu[units]))
        units_in_order.append(units)
    if not psus:
        return _Deletions(
            weights, sparse.csr_array((fit.psus.size, 0)), sparse.csr_array((0, weights.size))
        )
    return _Deletions(
        weights,
        summing(np.concatenate(psus), fit.psus.size) @ sparse.block_diag(to_psus, format="csr"),
        sparse.block_diag(moments, "csr") @ summing(np.concatenate(units_in_order), weights.size).T,
    )


def closed_form_jackknife(e: Residuals) -> Variance:
    """The delete-one jackknife of a linear calibration, with nothing refitted (equation 2.12)."""
    fit, deletions = e.regression, _deletions(e.regression)
    fitted = (deletions.moments @ fit.x[fit.row]) @ e.coefficients
    moments = (deletions.moments @ e.scores).toarray() - fitted
    return e.between_psus(e.sums(deletions.weights) - deletions.to_psus @ moments)
