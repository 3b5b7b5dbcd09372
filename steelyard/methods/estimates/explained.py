"""What each stage did to each estimate, and which PSUs the estimates lean on."""

from collections.abc import Sequence

import numpy as np

from steelyard.methods.arrays import quotient
from steelyard.methods.chain import Chain
from steelyard.methods.estimates.table import Columns, tabulate
from steelyard.methods.estimates.targets import build_targets
from steelyard.methods.variance.analysis import Analysis
from steelyard.methods.variance.linearized import direct_influences, psu_influences
from steelyard.methods.variance.residual import change_on_deleting
from steelyard.schemas.estimates import EstimateSettings

_MOST_ESTIMATES, _MOST_PSUS = 12, 10


def _differentiable(chain: Chain) -> bool:
    return all(stage.step.linearizable for stage in chain.stages)


def stage_effect(analysis: Analysis) -> Columns:
    """The estimates under a chain's weights, with every step so far redone, and with none."""
    chain, targets = analysis.chain, analysis.targets
    if len(chain.replicates):
        errors = tabulate(analysis, ["replicate", "replicate_shortcut"])["se"]
        se, shortcut = errors[::2], errors[1::2]
    else:
        strata, unknown = chain.design.strata, np.full(len(targets), np.nan)
        se = tabulate(analysis, ["linearized"])["se"] if _differentiable(chain) else unknown
        shortcut = np.sqrt(np.concatenate(list(map(strata.variance, direct_influences(analysis)))))
        shortcut[np.isnan(se) & _differentiable(chain)] = np.nan
    names = {"name": np.array(targets.names), "domain": np.array(targets.domains)}
    return names | {"value": analysis.values, "se": se, "shortcut_se": shortcut}


def influential_psus(chain: Chain, requests: Sequence[EstimateSettings]) -> Columns:
    """For the headline estimates, the PSUs with the largest shares of the linearised variance.

    `shift` is about what the estimate would move by without the PSU.
    """
    headline = [request for request in requests if not request.by] or requests[:1]
    targets = build_targets(chain, headline).first(_MOST_ESTIMATES)
    analysis, strata = Analysis(chain, targets, np.zeros((len(targets), 0))), chain.design.strata
    influences = psu_influences if _differentiable(chain) else direct_influences
    totals = np.hstack(list(influences(analysis)))
    terms = strata.multipliers[:, None] * strata.deviations(totals) ** 2
    real = np.sqrt(terms.sum(axis=0)) > 1e-7 * np.abs(analysis.values)
    psus = np.argsort(-terms, axis=0, kind="stable")[:_MOST_PSUS].T[real].ravel()
    rows = np.repeat(np.flatnonzero(real), min(_MOST_PSUS, len(terms)))
    return {
        "name": np.array(targets.names)[rows],
        "domain": np.array(targets.domains)[rows],
        "psu": psus,
        "share": quotient(terms, terms.sum(axis=0))[psus, rows],
        "shift": change_on_deleting(strata, totals)[psus, rows],
    }
