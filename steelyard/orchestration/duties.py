"""What `serve` does in its own process, and so with no flow run to record each look."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime

from steelyard.errors import SteelyardError
from steelyard.files.recipe_file import load_survey
from steelyard.production.arrivals import check_arrived
from steelyard.production.outcomes import Outcome, describe_outcomes
from steelyard.production.timetable import overdue_cycles
from steelyard.store.catalog import FAILED, Store
from steelyard.tasks.file_watch import announce_revised

Tell = Callable[[str], None]
"""Takes a line for the terminal."""


@dataclass
class CatchUp:
    """Runs each overdue cycle once, oldest first, when its inputs are there."""

    survey: str
    store: Store
    waiting: list[str]
    run: Callable[[str], None]
    """Returns when the cycle's flow run has ended."""
    tell: Tell
    reasons: dict[str, str] = field(default_factory=dict)

    def __call__(self) -> None:
        for cycle in list(self.waiting):
            if self._is_ready(cycle) and self._is_still_due(cycle):
                self.tell(f"Catching up with {cycle}.")
                self.run(cycle)
                self.waiting.remove(cycle)
                if not self.store.runs(cycle):
                    self.tell(f"No run of {cycle} was stored. Try `steelyard run {cycle}`.")

    def _is_still_due(self, cycle: str) -> bool:
        """While it waited, someone may have run it, or its sample's file gone to the next month."""
        survey = load_survey(self.survey)
        if cycle not in overdue_cycles(survey, self.store, datetime.now(UTC), self.waiting):
            self.waiting.remove(cycle)
        return cycle in self.waiting

    def _is_ready(self, cycle: str) -> bool:
        try:
            check_arrived(self.survey, cycle, self.store)
        except SteelyardError as error:
            if self.reasons.get(cycle) != str(error):
                self.tell(f"{cycle} is due, and waits: {error}")
            self.reasons[cycle] = str(error)
            return False
        return True


@dataclass
class Watch:
    survey: str
    store: Store
    has_looked: bool = False

    def __call__(self) -> None:
        """A revision that was announced before this start may have been killed."""
        remind, self.has_looked = not self.has_looked, True
        announce_revised(self.survey, self.store, remind)


class Journal:
    """Tells of each run that appears in the store, and in full why it failed."""

    def __init__(self, store: Store, tell: Tell) -> None:
        self.store, self.tell = store, tell
        self.known = {run["run"] for run in store.runs()}

    def __call__(self) -> None:
        for run in self.store.runs():
            if run["run"] in self.known:
                continue
            self.known.add(run["run"])
            revises = f", revising {run['parent']}" if run["parent"] else ""
            self.tell(f"{run['created_at']} {run['run']}: {run['state']}{revises}")
            if run["state"] == FAILED:
                (summary,) = describe_outcomes(self.store, [Outcome(run["cycle"], run["run"])])
                for problem in summary["problems"]:
                    self.tell(f"{run['run']}: {problem}")
