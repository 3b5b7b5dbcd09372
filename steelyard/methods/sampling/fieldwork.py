"""Following units through several columns of outcomes, such as a screener's and an interview's.

A unit keeps the outcome on which it first dropped out, whatever later columns hold for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from steelyard.errors import SteelyardError, counted
from steelyard.methods.arrays import Index, Mask
from steelyard.methods.sampling.status import (
    INELIGIBLE,
    NONRESPONDENT,
    RESPONDENT,
    UNKNOWN,
    Status,
    filled,
    read_status,
    recorded,
)
from steelyard.methods.sampling.units import Units
from steelyard.schemas.recipe import Recipe
from steelyard.schemas.sample_design import STATUSES, StatusSettings

_REMOVED_BY = {"eligibility": UNKNOWN, "nonresponse": NONRESPONDENT, "propensity": NONRESPONDENT}
_ELIGIBILITY = (INELIGIBLE, UNKNOWN)
_DROPPING_OUT = (NONRESPONDENT, *_ELIGIBILITY)


@dataclass(frozen=True)
class Reading:
    """One reading of a column of outcomes."""

    settings: StatusSettings
    own: bool
    """Whether the column is a step's, and not the recipe's."""
    decides: tuple[int, ...]
    """The outcomes on which a unit drops out here."""
    removes: int | None = None
    """The outcome whose weight the step gives to others; None where no step reads the column."""
    follows_recipe: bool = False
    """Whether an earlier step went by the recipe's `status`."""


def readings(recipe: Recipe) -> list[Reading]:
    """The columns of outcomes in the order of the steps; none if no step has its own.

    The recipe's column tells eligibility at the first step that reads it, or else before all
    steps. It tells nonresponse at the first step that adjusts for it, or else after all steps.
    """
    if not recipe.step_statuses():
        return []
    main, found, follows = recipe.status, [], False
    for _, step in recipe.named_steps():
        own, removes = getattr(step, "status", None), _REMOVED_BY.get(step.kind)
        if own:
            found.append(Reading(own, True, _DROPPING_OUT, removes, follows))
        elif main and removes:
            found.append(Reading(main, False, (*_ELIGIBILITY, removes), removes, follows))
        follows = follows or not own
    if main is None:
        return found
    if all(reading.own for reading in found):
        found.insert(0, Reading(main, False, _ELIGIBILITY))
    return [*found, Reading(main, False, _DROPPING_OUT)]


class Fieldwork:
    """Follows the units through the columns of outcomes."""

    def __init__(self, units: Units, recipe: Recipe) -> None:
        self._units, self._readings, main = units, readings(recipe), recipe.status
        self.notes: list[str] = []
        self.status: Index = np.full(len(units), RESPONDENT)
        self._dropped_at = np.full(len(units), -1)
        """The reading at which each unit dropped out."""
        self._carrying = np.ones(len(units), dtype=bool)
        self._main: Index = np.full(len(units), -1)
        if main:
            self._main = recorded(units, main, filled(units, main))
        for position in range(len(self._readings)):
            self._read(position)
        # Refuses a blank for a unit that never dropped out.
        read_status(units, main, (self._dropped_at < 0) | (self._main >= 0))

    def _read(self, position: int) -> None:
        reading, remaining, said = self._readings[position], self._dropped_at < 0, self._main
        if reading.own:
            needed = remaining & (self._main < 0) & filled(self._units, reading.settings)
            said = recorded(self._units, reading.settings, needed)
        if reading.own or reading.removes or position == len(self._readings) - 1:
            self.notes += [n for n in self._contradictions(position, said) if n not in self.notes]
        dropping = remaining & np.isin(said, reading.decides)
        self.status[dropping], self._dropped_at[dropping] = said[dropping], position
        self._carrying &= self.status != reading.removes
        if reading.own and reading.follows_recipe:
            # They lose their weight here, but were respondents to the steps before.
            self.status[dropping & ~self._carrying & (self._main == RESPONDENT)] = RESPONDENT

    def _contradictions(self, position: int, said: Index) -> Iterator[str]:
        later = self._readings[position]
        differing = (self._dropped_at >= 0) & (said >= 0) & (said != self.status)
        differing &= self.status != RESPONDENT
        cases = np.c_[self._dropped_at, self.status, said][differing]
        for at, first, second in np.unique(cases, axis=0).tolist():
            earlier = self._readings[at]
            members = (self._dropped_at == at) & (self.status == first) & (said == second)
            if second == RESPONDENT and later.own:
                if not earlier.own and not self._is_interview(position, earlier):
                    continue  # The recipe's column is the final outcome, and this a stage of it.
                self._refuse_revival(members & self._carrying, earlier, later, first)
            elif (first, second, later.removes) == (NONRESPONDENT, RESPONDENT, None):
                continue  # The recipe's column may be of an earlier stage.
            yield (
                f"Column '{earlier.settings.column}' has {counted(int(members.sum()), 'unit')} as "
                f"{STATUSES[first]} that '{later.settings.column}' has as {STATUSES[second]}. The "
                f"earlier outcome, {STATUSES[first]}, stands."
            )

    def _is_interview(self, position: int, earlier: Reading) -> bool:
        """Whether this is the last step's column, and an earlier step read the recipe's."""
        steps_after = [reading for reading in self._readings[position + 1 :] if reading.removes]
        return earlier.removes is not None and not steps_after

    def _refuse_revival(self, members: Mask, earlier: Reading, later: Reading, status: int) -> None:
        """A step would give weight to all whom its own column calls respondents."""
        if members.any():
            raise SteelyardError(
                f"Column '{later.settings.column}' has a respondent's code for "
                f"{self._units.name(members)}, which '{earlier.settings.column}' has as "
                f"{STATUSES[status]}. Correct one of them or, with `derive`, give those who "
                f"dropped out earlier another code in '{later.settings.column}'."
            )


def overall_status(units: Units, recipe: Recipe) -> Status:
    """Each unit's status: the outcome that it first dropped out on."""
    if not recipe.step_statuses():
        return Status(read_status(units, recipe.status))
    return Status(Fieldwork(units, recipe).status)


def status_notes(units: Units, recipe: Recipe) -> list[str]:
    """Where columns of outcomes contradict each other."""
    return Fieldwork(units, recipe).notes if recipe.step_statuses() else []
