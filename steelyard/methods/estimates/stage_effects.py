"""What each stage did to each estimate, and which PSUs the estimates lean on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from steelyard.methods.arrays import quotient
from steelyard.methods.engine.chain import Chain
from steelyard.methods.estimates.rows import Columns, rows_by
from steelyard.methods.estimates.targets import build_targets
from steelyard.methods.variance import variances
from steelyard.methods.variance.analysis import Analysis, Variance
from steelyard.methods.variance.linearized import direct_influences, linearized, psu_influences
from steelyard.methods.variance.residual import change_on_deleting
from steelyard.schemas.estimates import EstimateSettings

_MOST_ESTIMATES, _MOST_PSUS = 12, 10


def _redone_and_fixed(analysis: Analysis, linearizable: bool) -> list[Variance]:
    if len(analysis.chain.replicates):
        return list(variances(analysis, ["replicate", "replicate_shortcut"]).values())
    strata = analysis.chain.design.strata
    direct = np.concatenate(list(map(strata.variance, direct_influences(analysis))))
    shortcut = Variance(direct, strata.degrees_of_freedom)
    return [
        linearized(analysis) if linearizable else replace(shortcut, values=direct * np.nan),
        shortcut,
    ]


def stage_effect(analysis: Analysis, linearizable: bool) -> Columns:
    """The estimates under a chain's weights, with every step so far redone, and with none."""
    redone, fixed = rows_by(analysis, lambda of: _redone_and_fixed(of, linearizable))
    return {key: redone[key] for key in ("name", "domain", "value", "se")} | {
        "shortcut_se": fixed["se"]
    }


def influential_psus(chain: Chain, requests: Sequence[EstimateSettings]) -> Columns:
    """For the headline estimates, the PSUs with the largest shares of the linearised variance.

    `shift` is about what the estimate would move by without the PSU.
    """
    headline = [request for request in requests if not request.by] or requests[:1]
    targets = build_targets(chain, headline)
    targets = targets.select(range(min(len(targets), _MOST_ESTIMATES)))
    analysis, strata = Analysis(chain, targets, np.zeros((len(targets), 0))), chain.design.strata
    totals = np.hstack(list(psu_influences(analysis)))
    terms = strata.multipliers[:, None] * strata.deviations(totals) ** 2
    gross = targets.summed(np.abs(targets.terms.estimate(chain.weights)))
    real = (np.sqrt(terms.sum(axis=0)) > 1e-7 * gross) & ~targets.is_quantile
    psus = np.argsort(-terms, axis=0, kind="stable")[:_MOST_PSUS].T[real].ravel()
    rows = np.repeat(np.flatnonzero(real), min(_MOST_PSUS, len(terms)))
    return {
        "name": np.array(targets.names)[rows],
        "domain": np.array(targets.domains)[rows],
        "psu": psus,
        "share": quotient(terms, terms.sum(axis=0))[psus, rows],
        "shift": change_on_deleting(strata, totals)[psus, rows],
    }
