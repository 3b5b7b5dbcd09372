"""Estimators that see the last calibration only, each for one chunk of estimates."""

from steelyard.methods.variance.analysis import Variance
from steelyard.methods.variance.regression import Residuals


def naive(e: Residuals) -> Variance:
    """V(w u), as if the final weights were base weights (Valliant, equation 7)."""
    fit = e.regression
    return Variance(fit.strata.variance(e.score_sums(fit.w)), fit.strata.degrees_of_freedom)


def taylor(e: Residuals) -> Variance:
    """V(d e) (Yung and Rao, equations 3.5 and 4.5)."""
    fit = e.regression
    return Variance(fit.strata.variance(e.sums(fit.d)), fit.strata.degrees_of_freedom)


def jackknife_linearized(e: Residuals) -> Variance:
    """V(w e) (Yung and Rao, equations 3.6 and 4.11)."""
    fit = e.regression
    return Variance(fit.strata.variance(e.s), fit.strata.degrees_of_freedom)
