"""Estimators that sum the last calibration's residuals, each for one chunk of estimates."""

import numpy as np

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Block, representatives, varies_within
from steelyard.methods.sampling.strata import Strata
from steelyard.methods.variance.analysis import Variance
from steelyard.methods.variance.regression import Residuals


def naive(e: Residuals) -> Variance:
    """V(w u), as if the final weights were base weights (Valliant, equation 7)."""
    return e.between_psus(e.score_sums(e.regression.w))


def naive_respondents(e: Residuals) -> Variance:
    """The same, as if only respondents had been sampled (Valliant, equation 8)."""
    fit = e.regression
    held = np.bincount(fit.psu, fit.chain.status.respondent[fit.units]) > 0
    strata = fit.strata.among(held, " with a respondent")
    return Variance(strata.variance(e.score_sums(fit.w)[held]), strata.degrees_of_freedom)


def taylor(e: Residuals) -> Variance:
    """V(d e) (Yung and Rao, equations 3.5 and 4.5)."""
    return e.between_psus(e.sums(e.regression.d))


def jackknife_linearized(e: Residuals) -> Variance:
    """V(w e) (Yung and Rao, equations 3.6 and 4.11)."""
    return e.between_psus(e.s)


def change_on_deleting(strata: Strata, totals: Block) -> Block:
    """What deleting each PSU, and scaling up the rest of its stratum, adds to a total."""
    return -strata.inflations[strata.of, None] * strata.deviations(totals)


def jackknife_of(e: Residuals, changes: Block) -> Variance:
    """Σ c_h (n_h - 1) / n_h (θ_r - θ)²."""
    fit = e.regression
    return e.as_variance(fit.corrections / fit.strata.inflations[fit.strata.of] @ changes**2)


def one_step_jackknife(e: Residuals) -> Variance:
    """Each replicate is Ŷ_r + (X - X̂_r)'B, with B kept (Yung and Rao, equations 4.12 and 4.13)."""
    return jackknife_of(e, change_on_deleting(e.regression.strata, e.sums(e.regression.d)))


def sandwich(e: Residuals) -> Variance:
    """Σ c_h s_i² (Kennel and Valliant, equation 2.8)."""
    return e.as_variance(e.regression.corrections @ e.s**2)


def poisson(e: Residuals) -> Variance:
    """Σ (1 - π_i) s_i² + Σ π_i (1 - π_k|i) (w e)² (Kennel and Valliant, equation 2.3)."""
    fit = e.regression
    first, second = (stage[fit.units] for stage in fit.chain.design.probabilities)
    if (mixed := varies_within(fit.psu, first)).any():
        raise SteelyardError(
            "Variance `poisson` needs one first-stage probability for each PSU, but there are "
            f"several in PSU {fit.name_psus(np.bincount(fit.psu, mixed) > 0)}. List the PSU's "
            "probability first, or use `sandwich`."
        )
    between = (1 - first[representatives(fit.psu)]) @ e.s**2
    return e.as_variance(between + e.squares(first * (1 - second) * fit.w**2))
