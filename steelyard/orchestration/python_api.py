"""Starting cycles and revisions from Python."""

from collections.abc import Sequence

from steelyard.errors import SteelyardError
from steelyard.orchestration.launch import PathName, revise_cycles, run_cycles
from steelyard.production.outcomes import Outcome, caution_of_unkept_reason, describe_outcomes
from steelyard.store.catalog import Store
from steelyard.store.stored_run import StoredRun


def _opened(store: Store, outcomes: list[Outcome]) -> list[StoredRun]:
    described = describe_outcomes(store, outcomes)
    if problems := [f"{d['run'] or d['cycle']}: {p}" for d in described for p in d["problems"]]:
        raise SteelyardError(*problems)
    return [StoredRun(store, outcome.run) for outcome in outcomes if outcome.run]


def _listed(cycles: str | Sequence[str]) -> list[str]:
    return [cycles] if isinstance(cycles, str) else list(cycles)


def run(
    survey: PathName = "survey.yaml",
    cycles: str | Sequence[str] = (),
    *,
    store: PathName | None = None,
    out: PathName | None = None,
    dask: str | None = None,
    reason: str | None = None,
) -> list[StoredRun]:
    """Weight cycles into the store, as `steelyard run` does. Raises at the end if any failed."""
    place = Store.at(store, survey)
    outcomes = run_cycles(survey, _listed(cycles), place, out, dask, reason)
    caution_of_unkept_reason(outcomes, reason)
    return _opened(place, outcomes)


def revise(
    survey: PathName = "survey.yaml",
    cycles: str | Sequence[str] = (),
    *,
    store: PathName | None = None,
    reason: str | None = None,
    dask: str | None = None,
    current_checks: bool = False,
    current_recipe: bool = False,
) -> list[StoredRun]:
    """Make a new run of each stored cycle whose controls have changed, and return those runs."""
    place = Store.at(store, survey)
    names = _listed(cycles)
    outcomes = revise_cycles(survey, names, place, reason, current_checks, dask, current_recipe)
    return _opened(place, outcomes)
