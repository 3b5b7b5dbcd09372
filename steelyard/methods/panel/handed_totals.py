"""Working out, from a cycle's chain, the totals that the next one's composite needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Block, Sparse, Vector, matrix, quotient
from steelyard.methods.engine.chain import Chain
from steelyard.methods.engine.sweep import Execution, sweep
from steelyard.methods.estimates.replicate_totals import ReplicateTotals
from steelyard.methods.panel.handover import HandedTotal, domain_values, wave_numbers
from steelyard.methods.sampling.units import Crossing
from steelyard.schemas.panel import CompositeSettings, CompositeTotal, PanelSettings
from steelyard.schemas.steps import CalibrateSettings, NormalizeSettings

_SAME_SIZE = 1e-6


def replicated_totals(chain: Chain, parts: Sequence[Sparse], execution: Execution) -> list[Block]:
    """Each part's rows under the chain's weights, in the full sample and in every replicate."""
    values = sparse.vstack(parts, format="csr")
    found = np.hstack(sweep(chain, ReplicateTotals(chain, values), execution)[1])
    return np.split(found, np.cumsum([part.shape[0] for part in parts])[:-1])


def domain_rows(chain: Chain, total: CompositeTotal, user: str) -> tuple[Crossing, Sparse]:
    """The total's domains, and its values as domains by units. Only respondents have any."""
    z, domains = domain_values(chain.units, total, chain.carrying & chain.status.respondent, user)
    units = np.flatnonzero(z)
    return domains, matrix(domains.codes[units], units, z[units], (len(domains), z.size))


def start_ratios(chain: Chain, column: str | None) -> Vector:
    """What takes the final weights to those with which another system ended."""
    if column is None:
        return np.ones(len(chain.units))
    responding = chain.carrying & chain.status.respondent
    chain.units.complete_numbers(column, responding, "`start_weight`")
    given = np.nan_to_num(chain.units.numbers(column))
    if (lost := (given != 0) & (chain.weights == 0)).any():
        raise SteelyardError(
            f"`start_weight` gives weight to {chain.units.name(lost)}, which the recipe leaves "
            "with none, so that the replicates cannot follow it."
        )
    ratios = quotient(given, chain.weights)
    if not given[~responding].any():
        # Controls that cover the frame count the ineligibles, which the other system left out.
        ratios[chain.carrying & ~responding] = 1
    return ratios


def _steps_through(chain: Chain, name: str) -> int:
    """The number of steps up to the composite's own, or else up to the last calibration."""
    stages = list(enumerate(chain.stages, 1))
    named = [count for count, stage in stages if stage.step.name == name]
    others = [count for count, stage in stages if isinstance(stage.settings, CalibrateSettings)]
    return (named or others or [len(stages)])[-1]


def on_scale(chain: Chain, name: str) -> Chain:
    """The chain up to the first step after `name` that normalizes, or changes the sum of weights.

    Totals from beyond it count something else than the composite's step does.
    """
    steps = _steps_through(chain, name)
    size = chain.upto(steps).weights.sum()
    for count, stage in enumerate(chain.stages[steps:], steps):
        is_resized = abs(stage.weights.sum() - size) > _SAME_SIZE * size
        if is_resized or isinstance(stage.settings, NormalizeSettings):
            return chain.upto(count)
    return chain


def _of_step(
    chain: Chain,
    panel: PanelSettings,
    name: str,
    composite: CompositeSettings,
    start_weight: str | None,
    execution: Execution,
) -> tuple[Vector, list[HandedTotal]]:
    steps, is_ak = _steps_through(chain, name), composite.method == "ak"
    final = chain if start_weight else on_scale(chain, name)
    # The incoming weights of `ak` are also on units that a later step drops.
    answering = chain.upto(steps) if is_ak else final
    user = f"The composite of step '{name}'"
    domains, rows = zip(*(domain_rows(answering, t, user) for t in composite.totals), strict=True)
    ratios = start_ratios(final, start_weight)[None, :]
    parts = [sparse.csr_array(ratios), *(z.multiply(ratios) for z in rows)]
    sizes, *finals = replicated_totals(final, parts, execution)
    staying: list[Block] = [np.zeros_like(found) for found in finals]
    if is_ak:
        waves, continues = wave_numbers(chain.units, panel, chain.stages[steps - 1].receivers)
        parts = [z.multiply(continues[waves + 1]) for z in rows]
        staying = replicated_totals(chain.upto(steps - 1), parts, execution)
    keys = [list(map(own.key, range(len(own)))) for own in domains]
    return sizes[0], list(map(HandedTotal, keys, finals, staying))


def handed_totals(
    chain: Chain,
    panel: PanelSettings,
    composites: dict[str, CompositeSettings],
    start_weight: str | None,
    execution: Execution,
) -> tuple[Vector, dict[tuple[str, int], HandedTotal]]:
    """The sums of weights, and each composite total by its step and position.

    The totals of a regression composite count only as shares of those sums.
    """
    steps = {
        name: _of_step(chain, panel, name, composite, start_weight, execution)
        for name, composite in composites.items()
    }
    sizes, totals = list(steps.values())[-1][0], {}
    for name, (own_sizes, own) in steps.items():
        scale = 1 if composites[name].method == "ak" else sizes / own_sizes
        for position, total in enumerate(own):
            totals[name, position] = replace(total, final=scale * total.final)
    return sizes, totals
