"""What has changed in the recipe and the sample since a run, and a revision would leave aside."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from steelyard.cautions import caution
from steelyard.errors import Problems, SteelyardError, counted, listing
from steelyard.files.cleaning.sample import AS_NUMBER, clean_sample, columns_to_load
from steelyard.files.recipe_file import Survey, load_survey
from steelyard.files.stacking import read_stacked
from steelyard.files.table import Wanted
from steelyard.production.request import Request
from steelyard.production.revision_basis import recipe_differences, sample_files
from steelyard.production.revision_plan import Revision
from steelyard.schemas.recipe import Recipe
from steelyard.schemas.sources import SourceSettings
from steelyard.store.catalog import Store
from steelyard.store.database import Row
from steelyard.store.fingerprints import column_hashes
from steelyard.store.restoring import stored_column_hashes, stored_recipe
from steelyard.store.standing import why_departs


def _recipe_drift(stored: Recipe, current: Survey, cycle: str, request: Request) -> list[str]:
    if request.current_recipe:
        return []
    with suppress(SteelyardError):  # The cycle may be older than the recipe's panel.
        current = current.for_cycle(cycle)
    sections = defaultdict(list)
    for change in recipe_differences(stored, current.recipe):
        sections[change["setting"].split(" > ")[0]].append(change["setting"])
    if request.current_checks:
        sections.pop("checks", None)
    names = [
        ", ".join(settings) if len(settings) < 3 else f"{key} ({counted(len(settings), 'setting')})"
        for key, settings in sections.items()
    ]
    if not names:
        return []
    return [
        f"The recipe has changed since the stored run, in {', '.join(names)}. A revision follows "
        "the stored recipe, unless it is given `--current-recipe`."
    ]


def _changed_columns(recipe: Recipe, files: list[Row], stored: dict[str, str]) -> list[str] | None:
    """None if it cannot be told."""
    paths, problems = [Path(file["file"]) for file in files], Problems()
    with problems.collect():
        wanted = Wanted(columns_to_load(recipe))
        table = read_stacked(paths, wanted, recipe.sample or SourceSettings())
        fresh = column_hashes(clean_sample(table, recipe, problems)[0])
        changed = [n.removesuffix(AS_NUMBER) for n in fresh if fresh[n] != stored.get(n)]
        if changed or not problems.found:
            return list(dict.fromkeys(changed))
    return None


def _sample_drift(store: Store, current: Survey, parent: Row) -> list[str]:
    """A file that is gone, or that differs only in what the run does not use, is no news."""
    files, are_same = sample_files(store, current, parent)
    if are_same or not files:
        return []
    with store.open(parent["run"]) as run:
        recipe, hashes = stored_recipe(run), stored_column_hashes(run)
    columns = _changed_columns(recipe, files, hashes)
    if columns == []:
        return []
    where = f", in {listing([c for c in columns if '#' not in c] or columns)}" if columns else ""
    return [
        f"The sample ({listing([Path(file['file']).name for file in files])}) has changed since "
        f"the stored run{where}. A revision uses the stored sample; `steelyard run "
        f"{parent['cycle']} --reason TEXT` reads the file."
    ]


def drift_since(
    store: Store, current: Survey, parent: Row, request: Request, with_sample: bool = True
) -> list[str]:
    with store.open(parent["run"]) as run:
        stored = stored_recipe(run)
    found = _recipe_drift(stored, current, parent["cycle"], request)
    return found + (_sample_drift(store, current, parent) if with_sample else [])


def caution_before_revising(store: Store, request: Request, revisions: Sequence[Revision]) -> None:
    """Fills in each revision's `warnings`, and says each once for all the runs that it is of."""
    current, runs_of = load_survey(request.survey), defaultdict(list)
    entries = {entry["run"]: entry for entry in store.runs()}
    paths = current.recipe.sample.file if current.recipe.sample else None
    # One file that serves every cycle in turn is expected to differ from most of their runs.
    is_shared = len(revisions) > 1 and not any("{" in path for path in paths or ())
    for revision in revisions:
        parent = entries.get(revision.parent)
        if parent is None or not store.is_intact(parent):
            continue
        with_sample = revision.is_due or not is_shared
        revision.warnings = drift_since(store, current, parent, request, with_sample)
        for warning in revision.warnings:
            runs_of[warning].append(parent["run"])
        if parent["departure"]:
            revision.warnings.append(why_departs(parent))
            caution(why_departs(parent))
    for warning, runs in runs_of.items():
        caution(f"{listing(runs)}: {warning}")
