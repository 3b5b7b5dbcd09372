"""The rescaled bootstrap of Rao and Wu, drawing n_h - 1 PSUs with replacement in each stratum."""

import numpy as np

from steelyard.methods.design import Design
from steelyard.methods.replicates.factors import FactorTable, Replicates, generator
from steelyard.methods.units import Units
from steelyard.schemas.design import ReplicateSettings

DEFAULT_COUNT = 500
_DRAWS_AT_ONCE = 2_000_000


def bootstrap(design: Design, settings: ReplicateSettings, _: Units) -> Replicates:
    """A PSU drawn r times gets the factor 1 + √c_h (r n_h / (n_h - 1) - 1)."""
    strata, count = design.strata, settings.count or DEFAULT_COUNT
    table = FactorTable(count, len(design.psus), "Lower `count`.")
    corrections = strata.corrections(settings.fpc)
    centred = np.flatnonzero((corrections > 0) & strata.lonely)
    # `lonely_psu: average` can lift c_h above 1, and `centre` takes weight from every PSU. Either
    # would make factors negative, so all moves are shrunk, and the variance is scaled back up.
    room = 1 + (centred.size + 1) / len(design.psus) if centred.size else 1
    excess = max(1.0, corrections.max() * room**2)
    spreads = np.sqrt(corrections / excess)
    for stratum in np.flatnonzero((spreads > 0) & ~strata.lonely):
        members, size = strata.members[stratum], int(strata.sizes[stratum])
        random = generator(settings.seed, strata.keys[stratum])
        step = max(1, _DRAWS_AT_ONCE // size)
        for start in range(0, count, step):
            rows = min(step, count - start)
            picks = random.integers(size, size=(rows, size - 1)) + size * np.arange(rows)[:, None]
            draws = np.bincount(picks.ravel(), minlength=rows * size).reshape(rows, size)
            times = np.arange(draws.max() + 1)
            encoded = table.encode(1 + spreads[stratum] * (times * size / (size - 1) - 1))
            table.codes[start : start + rows, members] = encoded[draws]
    if centred.size:
        signs = [
            generator(settings.seed, strata.keys[h]).choice([-1.0, 1.0], count) for h in centred
        ]
        steps = np.array(signs).T * spreads[centred]
        psus = [strata.members[stratum][0] for stratum in centred]
        for position, moves in enumerate(steps):
            # A lonely PSU moves against the mean of all PSUs, so each gives way equally.
            factors = table.levels[table.codes[position]]
            factors[psus] += moves
            table.set_replicate(position, factors - moves.sum() / factors.size)
    freedom = min(strata.degrees_of_freedom, count - 1)
    scales = np.full(count, excess / count)
    return Replicates(settings.method, table.levels, table.codes, scales, freedom, settings.centre)
