"""Kim's second-order estimators (section 6.5)."""

import numpy as np

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Vector, combine, count_of, matrix, quotient, sums_by
from steelyard.methods.variance.analysis import Variance
from steelyard.methods.variance.regression import Regression, Residuals
from steelyard.methods.variance.residual import change_on_deleting, jackknife_of


def _curvature(fit: Regression) -> Vector:
    if (fit.g == 0).any():
        raise SteelyardError(
            "The second-order variances divide by the calibration factor, and some factors are 0. "
            "Raise the lower bound, or use `jackknife_linearized`."
        )
    return 2 - 1 / fit.g


def second_order(e: Residuals) -> Variance:
    """V(d (2 - 1/g) e), with g the calibration's factor."""
    return e.between_psus(e.sums(e.regression.d * _curvature(e.regression)))


def second_order_adjusted(e: Residuals) -> Variance:
    """V(w (2 - 1/g) e)."""
    return e.between_psus(e.sums(e.regression.w * _curvature(e.regression)))


def second_order_jackknife(e: Residuals) -> Variance:
    """Σ k_r [Σ_c R_c (2 - p_cr)(T̂_cr - p_cr T̂_c)]², over poststrata c.

    With ΔM and ΔE the changes in a poststratum's Σ d and Σ d e, the bracket is
    Σ R ΔE - Σ (R / M̂) ΔM ΔE. Deleting PSU i of stratum h makes Δ = (f - 1) Σ_h - f Σ_i, with
    f = n_h / (n_h - 1), so the product has four terms and no table of PSUs by poststrata is needed.
    """
    fit, strata = e.regression, e.regression.strata
    in_stratum = combine([strata.of[fit.psu], fit.row], fit.row.size)
    in_psu = combine([fit.psu, fit.row], fit.row.size)
    scaled = quotient(fit.w, sums_by(fit.row, fit.d)[fit.row])
    stratum_psu = e.sums(scaled * sums_by(in_stratum, fit.d)[in_stratum])
    psu_psu = e.sums(scaled * sums_by(in_psu, fit.d)[in_psu])
    by_psu = matrix(fit.psu, in_stratum, scaled, (fit.psus.size, count_of(in_stratum)))
    psu_stratum = by_psu @ e.sums(fit.d, in_stratum)
    stratum_stratum = (strata.sums @ stratum_psu)[strata.of]
    f = strata.inflations[strata.of, None]
    product = (f - 1) ** 2 * stratum_stratum - (f - 1) * f * (stratum_psu + psu_stratum)
    product += np.where(f > 1, f**2, 0) * psu_psu
    return jackknife_of(e, change_on_deleting(strata, e.s) - product)
