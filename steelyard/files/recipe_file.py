"""Reading a recipe from YAML, in which `no`, `on` and `01` stay the codes that they are."""

import glob
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from steelyard.errors import MissingInput, SteelyardError
from steelyard.files.formats.decoding import check_exists, guessed_text
from steelyard.files.quoted_paths import UNDECIDED, BackslashLoader, unescaped
from steelyard.schemas.cycles import DEFAULT_CYCLE, cycle_order, filled_in
from steelyard.schemas.recipe import Recipe, parse_recipe
from steelyard.schemas.sources import ControlsSettings

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]*[1-9])?")
_NO_BREAK_SPACE = re.compile(r"^ *(- )?(\w+:|-)?\u00a0", re.MULTILINE)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_MOST_BYTES, _MOST_VALUES = 1_000_000, 200_000
_PATHS = {("sample",), ("sample", "file"), ("controls",), ("controls", "file")}
"""The keys that lead to a path, or to a list of them."""
_NO_FILE = "The recipe gives a file's settings, but no `file`."
_NO_SAMPLE = "The recipe names no `sample` file."


@dataclass(frozen=True)
class Survey:
    """A recipe, and where its relative paths start."""

    recipe: Recipe
    folder: Path
    text: str
    notes: tuple[str, ...] = ()
    """What was assumed in reading it."""

    def for_cycle(self, cycle: str) -> "Survey":
        return replace(self, recipe=self.recipe.for_cycle(cycle))

    def path(self, source: ControlsSettings, cycle: str) -> Path:
        return self._path(source.file, cycle)

    def sample_paths(self, cycle: str) -> list[Path]:
        """In the order in which they are stacked. A file that is named need not exist yet."""
        names = self.recipe.sample.file if self.recipe.sample else ()
        if not names:
            raise SteelyardError(_NO_FILE if self.recipe.sample else _NO_SAMPLE)
        return [
            path
            for name in names
            for path in (self._matches(name, cycle) if "*" in name else [self._path(name, cycle)])
        ]

    def _path(self, given: str | None, cycle: str) -> Path:
        if given is None:
            raise SteelyardError(_NO_FILE)
        name = filled_in(given, cycle)
        path = self.folder / Path(name).expanduser()
        if "\\" in name and not path.exists():
            path = self.folder / Path(name.replace("\\", "/")).expanduser()
        if not path.exists():
            _check_unescaped(given)
            _check_cycle_named(given, cycle)
        return path

    def _matches(self, given: str, cycle: str) -> list[Path]:
        """Only * is special. Hidden files, and those that lock an open workbook, do not match."""
        name = Path(filled_in(given, cycle).replace("\\", "/")).expanduser()
        pattern = "*".join(map(glob.escape, str(name).split("*")))
        found = sorted(sorted(glob.glob(pattern, root_dir=self.folder)), key=cycle_order)  # noqa: PTH207
        paths = [self.folder / match for match in found]
        if paths := [p for p in paths if p.is_file() and not p.name.startswith("~$")]:
            return paths
        _check_unescaped(given)
        _check_cycle_named(given, cycle)
        raise MissingInput(f"No sample file matches {self.folder / name}.")


def _check_unescaped(path: str) -> None:
    if re.search(r"[\x00-\x1f]", path):
        raise SteelyardError(
            f"The path {path!r} holds a control character, as when a backslash is read as an "
            "escape. Write / between its folders."
        )


def _check_cycle_named(path: str, cycle: str) -> None:
    if cycle == DEFAULT_CYCLE and filled_in(path, cycle) != path:
        raise SteelyardError(f"The path {path} needs a cycle. Name one, like 2026-11.")


def load_survey(recipe: str | PathLike[str] | Mapping[str, Any]) -> Survey:
    if isinstance(recipe, Mapping):
        parsed = parse_recipe(dict(recipe))
        text = yaml.safe_dump(
            parsed.model_dump(mode="json", exclude_defaults=True), sort_keys=False
        )
        return Survey(parsed, Path.cwd(), text)
    if not isinstance(recipe, str | PathLike):
        raise SteelyardError(f"A recipe is a path or a dictionary, not {type(recipe).__name__}.")
    path = Path(recipe).absolute()
    check_exists(path, "recipe")
    if path.stat().st_size > _MOST_BYTES:
        raise SteelyardError(f"{path.name} is over 1 MB, the limit for a recipe. Is it the sample?")
    text, is_guessed = guessed_text(path, _MOST_BYTES)
    text = text.replace("\r\n", "\n")
    note = f"{path.name} is not UTF-8, and was read as Windows-1252. Save it as UTF-8."
    notes = (note,) if is_guessed else ()
    return Survey(parse_recipe(parse_yaml(text, path.name)), path.parent, text, notes)


def parse_yaml(text: str, origin: str) -> Any:
    try:
        node = yaml.compose(text, Loader=BackslashLoader)
        return None if node is None else _Builder(origin).build(node)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "Quote any value that holds braces, a colon or a comma."
        if "\\t" in str(error.problem):
            hint = "Indent with spaces, not tabs."
        elif "```" in text and "`" in str(error.problem):
            hint = "Remove the lines of ``` around the recipe."
        elif space := _NO_BREAK_SPACE.search(text):
            line = text.count("\n", 0, space.end()) + 1
            hint = "It has a no-break space, as text from a web page may. Type the space again."
        elif "escape" in str(error.problem) or '\\"' in text:
            hint = f"Put text that holds a backslash in single quotes. {hint}"
        raise SteelyardError(
            f"{origin}, line {line}: this is not valid YAML ({error.problem}). {hint}"
        ) from None
    except yaml.YAMLError:
        raise SteelyardError(f"{origin} is not a text file, so it cannot be a recipe.") from None
    except RecursionError:
        raise SteelyardError(f"{origin} is nested too deeply, or refers to itself.") from None


class _Builder:
    """Makes numbers only of text that would print back the same, and refuses repeated keys."""

    def __init__(self, origin: str) -> None:
        self.origin, self.values = origin, 0

    def build(self, node: yaml.Node, keys: tuple[str, ...] = ()) -> Any:
        self.values += 1
        if self.values > _MOST_VALUES:
            raise SteelyardError(f"{self.origin} holds over {_MOST_VALUES:,} values, the limit.")
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, keys) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, keys)
        assert isinstance(node, yaml.ScalarNode)
        if node.style == UNDECIDED and keys in _PATHS:
            return node.value
        if node.style:
            return unescaped(node)
        if number := _PLAIN_NUMBER.fullmatch(node.value):
            return float(node.value) if number[2] else int(node.value)
        return _WORDS.get(node.value, node.value)

    def _mapping(self, node: yaml.MappingNode, keys: tuple[str, ...]) -> dict[str, Any]:
        merged, own = {}, {}
        for key, value in node.value:
            place = f"{self.origin}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise SteelyardError(f"{place}: a key must be a word. Quote text that has braces.")
            name = unescaped(key)
            if name in own:
                raise SteelyardError(f"{place}: the key '{name}' is given twice. Keep one.")
            built = self.build(value, keys if name == "<<" else (*keys, name))
            if name == "<<" and isinstance(built, dict):
                merged.update(built)
            else:
                own[name] = built
        return merged | own
