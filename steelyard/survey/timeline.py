"""Putting cycles in order, and finding those that an average or a change takes in."""

import math
from collections import Counter
from collections.abc import Sequence

from steelyard.errors import SteelyardError, listing
from steelyard.schemas.cycles import DEFAULT_CYCLE, month_name, month_number
from steelyard.survey.weighting import Weighting


class Timeline:
    """Months are placed by the calendar, so that a gap shows. Other cycles keep the given order."""

    def __init__(self, cycles: Sequence[Weighting]) -> None:
        if len(surveys := sorted({cycle.recipe.survey for cycle in cycles})) > 1:
            raise SteelyardError(f"A series is of one survey, and these are of {listing(surveys)}.")
        counts = Counter(cycle.cycle for cycle in cycles)
        if twice := [name for name, n in counts.items() if n > 1 and name != DEFAULT_CYCLE]:
            raise SteelyardError(f"A series takes one run of each cycle; {twice[0]} has several.")
        months = [month for cycle in cycles if (month := month_number(cycle.cycle)) is not None]
        self._first, self._step = min(months, default=0), 1
        times: Sequence[int] = range(len(cycles))
        if len(months) == len(cycles):
            steps = [cycle.recipe.panel.every_months for cycle in cycles if cycle.recipe.panel]
            self._step = math.gcd(*steps, *(month - self._first for month in months)) or 1
            times = [(month - self._first) // self._step for month in months]
        self.cycles = {
            time: cycles[place]
            for time, place in sorted(zip(times, range(len(cycles)), strict=True))
        }

    def missing(self, times: Sequence[int]) -> list[str]:
        absent = (time for time in times if time not in self.cycles)
        return [month_name(self._first + time * self._step) for time in absent]
