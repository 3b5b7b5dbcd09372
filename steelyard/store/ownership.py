"""Seeing that a store is that of a recipe's survey."""

from os import PathLike
from pathlib import Path

from steelyard.errors import SteelyardError
from steelyard.files.formats.decoding import read_text
from steelyard.files.yaml_text import MOST_BYTES, parse_yaml
from steelyard.schemas.cycles import DEFAULT_SURVEY
from steelyard.store.catalog import Store


def _survey_name(recipe: Path) -> str | None:
    """Stored runs can be read while the recipe is half edited, or gone."""
    try:
        data = parse_yaml(read_text(recipe, MOST_BYTES), recipe.name)
    except (SteelyardError, OSError):
        return None
    if not isinstance(data, dict):
        return None
    name = data.get("survey")
    if name is None:
        return DEFAULT_SURVEY
    return str(name).lower() if isinstance(name, bool) else str(name)


def store_for(store: str | PathLike[str] | None, survey: str | PathLike[str]) -> Store:
    """As `Store.at`, but it refuses the store of another survey."""
    found = Store.at(store, survey)
    if Path(survey).is_file() and (name := _survey_name(Path(survey))):
        found.check_survey(name)
    return found
