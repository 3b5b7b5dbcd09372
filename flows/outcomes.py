"""What a flow reports for each cycle."""

from dataclasses import dataclass

from steelyard.errors import SteelyardError


@dataclass(frozen=True)
class Outcome:
    cycle: str
    run: str | None = None
    """None if the cycle was refused before a run could be stored."""
    is_new: bool = False
    problems: tuple[str, ...] = ()
    """Why the cycle failed. They name no unit."""


class CyclesFailed(SteelyardError):
    """Fails a flow, and carries the outcomes of all its cycles."""

    outcomes: list[Outcome]


def settle(outcomes: list[Outcome]) -> list[Outcome]:
    if problems := [f"{o.run or o.cycle}: {p}" for o in outcomes for p in o.problems]:
        error = CyclesFailed(*problems)
        error.outcomes = outcomes
        raise error
    return outcomes


def failed_outcomes(cycle: str, error: SteelyardError) -> list[Outcome]:
    if isinstance(error, CyclesFailed):
        return error.outcomes
    return [Outcome(cycle, problems=error.problems)]
