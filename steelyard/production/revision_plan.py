"""Which stored cycles are due for revision: those that changed, and those that build on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from steelyard.errors import SteelyardError, listing
from steelyard.files.recipe_file import load_survey
from steelyard.production.request import Request
from steelyard.production.revision_basis import basis_of, parent_of
from steelyard.schemas.cycles import expand_cycles, split_run
from steelyard.store.catalog import Store, official_cycle, why_stale
from steelyard.store.database import Row


@dataclass
class Revision:
    """What revising one cycle would do."""

    cycle: str
    parent: str | None = None
    controls: list[Row] = field(default_factory=list)
    reused: list[str] = field(default_factory=list)
    """This and `recomputed` are filled in by a rehearsal."""
    recomputed: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    follows: str | None = None
    """The cycle before, where a change in that one is a reason to revise this."""
    recipe: list[Row] = field(default_factory=list)
    """The changed settings that it takes up."""
    warnings: list[str] = field(default_factory=list)
    """What has changed since the parent, and is not taken up."""

    @property
    def is_due(self) -> bool:
        return bool(self.controls or self.recipe or self.follows) and not self.problems


def stored_cycles(store: Store, cycles: Sequence[str]) -> list[str]:
    """Those of the cycles that the store has, in order. A range may have gaps; a name may not."""
    runs = store.runs()
    cycles = [official_cycle(name, runs) or name for name in cycles]
    stored, asked = list(dict.fromkeys(run["cycle"] for run in runs)), expand_cycles(cycles)
    if absent := [name for name in cycles if not set(expand_cycles([name])) & set(stored)]:
        raise SteelyardError(f"The store {store.folder} has no run of {listing(absent)}.")
    if not stored:
        raise SteelyardError(f"The store {store.folder} has no runs to revise.")
    return [cycle for cycle in stored if cycle in asked or not asked]


def stored_succession(store: Store, cycles: Sequence[str], request: Request) -> dict[str, str]:
    """For each of the cycles whose revision would build on another cycle, that one."""
    if request.current_recipe:
        panel = load_survey(request.survey).recipe.panel
        found = {}
        for cycle in cycles:
            try:
                found[cycle] = panel.cycle_before(cycle) if panel else None
            except SteelyardError:
                continue  # The cycle's own revision is refused for this.
        return {cycle: before for cycle, before in found.items() if before}
    runs = {run["cycle"]: run for run in store.runs() if not run["withdrawal"]} | store.latest()
    previous = {cycle: runs[cycle]["previous"] for cycle in cycles if cycle in runs}
    return {cycle: split_run(name)[0] for cycle, name in previous.items() if name}


def plan_revisions(
    store: Store, recipe: str, cycles: Sequence[str], request: Request | None = None
) -> list[Revision]:
    """For the cycles, or else all, and for the later ones that build on any that is due."""
    current, request = load_survey(recipe), request or Request(recipe)
    store.check_survey(current.recipe.survey)
    asked, everything = stored_cycles(store, cycles), stored_cycles(store, [])
    latest, builds_on = store.latest(), stored_succession(store, everything, request)
    revisions: dict[str, Revision] = {}
    for cycle in everything:
        before = builds_on.get(cycle, "")
        follows = before in revisions and revisions[before].is_due
        if not (follows or cycle in asked):
            continue
        revision = Revision(cycle)
        try:
            if parent := parent_of(store, cycle, request):
                revision.parent = parent["run"]
                basis = basis_of(store, current, parent, request, follows)
                revision.controls, revision.recipe = basis.control_changes, basis.recipe_changes
                revision.follows = basis.follows
            if before not in revisions and before in latest and latest[before]["stale"]:
                raise SteelyardError(f"It builds on {before}. {why_stale(latest[before])}")
        except SteelyardError as error:
            revision.problems = list(error.problems)
        if cycle in asked or revision.follows or revision.problems:
            revisions[cycle] = revision
    return list(revisions.values())


def cycles_to_revise(revisions: Sequence[Revision]) -> list[str]:
    """Those whose controls cannot be read are among them, so that each reports its refusal."""
    return [revision.cycle for revision in revisions if revision.is_due or revision.problems]
