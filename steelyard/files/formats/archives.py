"""Which of a zip archive's files is meant."""

from pathlib import Path, PurePosixPath

from steelyard.errors import SteelyardError, listing, suggestion
from steelyard.files.formats.containers import is_zip, members
from steelyard.files.formats.delimited import header_score
from steelyard.files.table import Wanted, name_key
from steelyard.schemas.sources import SourceSettings

_TEXT_ENDINGS = {"", ".csv", ".tsv", ".tab", ".txt", ".dat", ".asc"}
_MOST_COMPARED = 50


def _named(given: str, names: list[str], origin: str) -> list[str]:
    """Its folder may be left out."""
    found = [name for name in names if name_key(name) == name_key(given)]
    found = found or [n for n in names if name_key(PurePosixPath(n).name) == name_key(given)]
    if not found:
        hint = suggestion(given, names) or f" It has {listing(names, limit=12)}."
        raise SteelyardError(f"{origin} holds no file '{given}' for `table`.{hint}")
    return found


def _likely(path: Path, names: list[str], settings: SourceSettings, wanted: Wanted) -> list[str]:
    """Those that have many of the recipe's columns, as a codebook or a notice has not."""
    names = [n for n in names if PurePosixPath(n).suffix.lower() in _TEXT_ENDINGS] or names
    if not 1 < len(names) <= _MOST_COMPARED:
        return names
    scores = [header_score(path, name, settings, wanted) for name in names]
    return [n for n, score in zip(names, scores, strict=True) if 2 * score > max(scores)] or names


def choose_member(
    path: Path, settings: SourceSettings, wanted: Wanted
) -> tuple[str | None, list[str]]:
    """None for a file that is no archive; and what was assumed."""
    if not is_zip(path):
        return None, []
    if not (names := members(path)):
        raise SteelyardError(f"{path.name} is an empty archive.")
    if settings.table:
        found = _named(settings.table, names, path.name)
    else:
        found = _likely(path, names, settings, wanted)
    if len(found) > 1:
        raise SteelyardError(
            f"{path.name} holds several files that could be meant: {listing(found, limit=12)}. "
            "Give one as its `table`. To stack parts of a sample, unpack them."
        )
    chosen = len(names) > 1 and not settings.table
    return found[0], [f"{path.name}: its file {found[0]} was read."] if chosen else []
