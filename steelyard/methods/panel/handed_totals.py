"""Working out, from a cycle's chain, the totals that the next one's composite needs."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import Block, Sparse, Vector, matrix, quotient
from steelyard.methods.engine.chain import Chain
from steelyard.methods.engine.sweep import Execution, sweep
from steelyard.methods.estimates.replicate_totals import ReplicateTotals
from steelyard.methods.panel.handover import HandedTotal, wave_numbers
from steelyard.methods.sampling.units import Crossing
from steelyard.schemas.panel import CompositeSettings, CompositeTotal, PanelSettings


def replicated_totals(chain: Chain, parts: Sequence[Sparse], execution: Execution) -> list[Block]:
    """Each part's rows under the chain's weights, in the full sample and in every replicate."""
    values = sparse.vstack(parts, format="csr")
    found = np.hstack(sweep(chain, ReplicateTotals(chain, values), execution)[1])
    return np.split(found, np.cumsum([part.shape[0] for part in parts])[:-1])


def domain_rows(chain: Chain, total: CompositeTotal, user: str) -> tuple[Crossing, Sparse]:
    """The total's domains, and its values as domains by units. Only respondents have any."""
    responding = chain.carrying & chain.status.respondent
    z = chain.units.complete_numbers(total.of, responding, user)
    domains, units = chain.units.cross(total.by, responding, user), np.flatnonzero(z)
    return domains, matrix(domains.codes[units], units, z[units], (len(domains), z.size))


def start_ratios(chain: Chain, column: str | None) -> Vector:
    """What takes the final weights to those with which another system ended."""
    if column is None:
        return np.ones(len(chain.units))
    given = chain.units.complete_numbers(column, chain.carrying, "`start_weight`")
    if (lost := (np.nan_to_num(chain.units.numbers(column)) != 0) & (chain.weights == 0)).any():
        raise SteelyardError(
            f"`start_weight` gives weight to {chain.units.name(lost)}, which the recipe leaves "
            "with none, so that the replicates cannot follow it."
        )
    return quotient(given, chain.weights)


def handed_totals(
    chain: Chain,
    panel: PanelSettings,
    composites: dict[str, CompositeSettings],
    start_weight: str | None,
    execution: Execution,
) -> tuple[Vector, dict[tuple[str, int], HandedTotal]]:
    """The sums of final weights, and each composite total by its step and position."""
    ratios = start_ratios(chain, start_weight)[None, :]
    rows = {
        (name, position): domain_rows(chain, total, f"The composite of step '{name}'")
        for name, composite in composites.items()
        for position, total in enumerate(composite.totals)
    }
    parts = [sparse.csr_array(ratios), *(z.multiply(ratios) for _, z in rows.values())]
    sizes, *finals = replicated_totals(chain, parts, execution)
    staying = {key: np.zeros_like(final) for key, final in zip(rows, finals, strict=True)}
    for name in (name for name, composite in composites.items() if composite.method == "ak"):
        position = [stage.step.name for stage in chain.stages].index(name)
        waves, continues = wave_numbers(chain.units, panel, chain.stages[position].receivers)
        own = {
            key: z.multiply(continues[waves + 1]) for key, (_, z) in rows.items() if key[0] == name
        }
        staying |= zip(
            own, replicated_totals(chain.upto(position), list(own.values()), execution), strict=True
        )
    totals = {
        key: HandedTotal(list(map(domains.key, range(len(domains)))), final, staying[key])
        for (key, (domains, _)), final in zip(rows.items(), finals, strict=True)
    }
    return sizes[0], totals
