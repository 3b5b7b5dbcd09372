"""Judging a variance estimator by many samples, and comparing it with a published figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import inf, nan, sqrt

import numpy as np
from scipy import special

from steelyard.methods.arrays import Vector
from steelyard.methods.estimates.intervals import CONFIDENCE
from steelyard.studies.weighing import Key, Outcome, Trial

TOLERANCE = 3
"""A figure differs from the paper's beyond this many standard errors of the difference."""


@dataclass(frozen=True)
class Published:
    """A paper's figures, in percent, and the number of samples behind them."""

    samples: int
    relative_bias: float | None = None
    stability: float | None = None
    coverage: float | None = None


@dataclass(frozen=True)
class Measure:
    value: float = nan
    simulation_error: float = nan
    """The standard error that is due to the number of samples."""
    paper: float | None = None
    differs: bool = False


@dataclass(frozen=True)
class Row:
    """The measures are in percent, over the samples that were not lost."""

    estimate: str
    variance: str
    samples: int
    lost: int
    first_loss: str | None
    """Why the first lost sample could not be weighted, or gave no variance."""
    relative_bias: Measure
    """The mean variance estimate over the mean squared error, less 1."""
    stability: Measure
    """The root mean square of (variance estimate / mean squared error - 1)."""
    coverage: Measure
    """How often the t interval holds the population's value."""


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[Row]
    facts: dict[str, Measure] = field(default_factory=dict)
    """Other means over the samples that the paper reports."""


def tabulate(trials: Sequence[Trial], published: Mapping[Key, Published]) -> list[Row]:
    outcomes: dict[Key, list[Outcome | str]] = {}
    for trial in trials:
        for key, outcome in trial.outcomes.items():
            outcomes.setdefault(key, []).append(outcome)
    return [judge(key, found, published.get(key, Published(1))) for key, found in outcomes.items()]


def judge(key: Key, outcomes: Sequence[Outcome | str], paper: Published) -> Row:
    """Simulation errors are by the delta method, since the mean squared error is estimated too."""
    losses = [outcome for outcome in outcomes if isinstance(outcome, str)]
    kept = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    row = partial(Row, key[0], key[1], len(outcomes), len(losses), next(iter(losses), None))
    figures = paper.relative_bias, paper.stability, paper.coverage
    errors, variances, freedom = np.array(kept).reshape(-1, 3).T
    if len(kept) < 2 or not errors.any():
        return row(*(Measure(paper=figure) for figure in figures))
    mean_squared_error = np.mean(errors**2)
    ratios, squares = variances / mean_squared_error, errors**2 / mean_squared_error
    stability = sqrt(np.mean((ratios - 1) ** 2))
    scatter = (ratios - 1) ** 2 - 2 * np.mean((ratios - 1) * ratios) * squares
    covered = np.abs(errors) <= special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variances)
    # Few samples may all be covered, which would leave no scatter to judge a difference by.
    share = (covered.sum() + 1) / (covered.size + 2)
    values = ratios.mean() - 1, stability, covered.mean()
    spreads = (
        np.std(ratios - ratios.mean() * squares),
        np.std(scatter) / (2 * stability or inf),
        sqrt(share * (1 - share)),
    )
    measures = (
        _measure(100 * value, 100 * spread, len(kept), figure, paper.samples)
        for value, spread, figure in zip(values, spreads, figures, strict=True)
    )
    return row(*measures)


def mean_of(values: Vector, paper: float | None, paper_samples: int) -> Measure:
    if values.size < 2:
        return Measure(paper=paper)
    return _measure(float(values.mean()), float(values.std()), values.size, paper, paper_samples)


def _measure(
    value: float, spread: float, samples: int, paper: float | None, paper_samples: int
) -> Measure:
    """The paper's own simulation error is taken to be ours, at its number of samples."""
    reach = TOLERANCE * spread * sqrt(1 / samples + 1 / paper_samples)
    differs = paper is not None and bool(abs(value - paper) > reach)
    return Measure(float(value), float(spread / sqrt(samples)), paper, differs)
