"""Whether the waves of a panel move on from one cycle to the next as they should."""

import numpy as np

from steelyard.errors import SteelyardError, counted
from steelyard.files.cleaning.sample import Sample
from steelyard.methods.arrays import Index, Vector
from steelyard.schemas.recipe import Recipe
from steelyard.survey.weighting import Weighting

_LEAST_ADVANCING = 0.75


def _wave_numbers(sample: Sample, column: str) -> Vector:
    """NaN for a wave that is no number."""
    waves = sample.categories(column)
    keys = map(waves.key, range(len(waves.labels)))
    return np.array([*(int(key) if key.isdecimal() else np.nan for key in keys), np.nan])[
        waves.codes
    ]


def stranger_notes(recipe: Recipe, sample: Sample, before: Sample, rows: Index) -> list[str]:
    """With no `psu`, only numbered waves can show that serial numbers have linked strangers."""
    assert recipe.panel
    if recipe.design.psu or not (wave := recipe.panel.wave):
        return []
    now, then = _wave_numbers(sample, wave), _wave_numbers(before, wave)
    steps = (now - np.r_[then, np.nan][rows])[rows >= 0]
    steps = steps[~np.isnan(steps)]
    advancing = int((steps > 0).sum())
    if np.unique(now[~np.isnan(now)]).size < 3 or advancing >= _LEAST_ADVANCING * steps.size:
        return []
    return [
        f"Only {advancing:,} of {counted(steps.size, 'linked unit')} have moved on to a later "
        f"'{wave}', so they may be strangers. See that `link` names the same unit in every cycle."
    ]


def check_same_waves(recipe: Recipe, sample: Sample, before: Sample, previous: Weighting) -> None:
    """The AK formula sets each wave against the one below it in the cycle before."""
    assert recipe.panel
    assert recipe.panel.wave
    wave = recipe.panel.wave
    now, then = (_wave_numbers(own, wave) for own in (sample, before))
    last = np.nan_to_num(then[previous.chain.carrying]).max()
    if last not in now or (last + 1 in now and last + 1 not in then):
        raise SteelyardError(
            f"The `ak` composite needs the same waves in every cycle, and those of '{wave}' went "
            f"up to {last:.0f} in {previous.cycle}. Begin a new panel with `start`, in a cycle "
            "that has them all."
        )
