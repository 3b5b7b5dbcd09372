"""The options that every command takes."""

from argparse import Namespace
from pathlib import Path

from steelyard.errors import SteelyardError
from steelyard.store.catalog import Store
from steelyard.store.ownership import store_for


def survey_of(arguments: Namespace) -> Path:
    return Path(arguments.survey or "survey.yaml")


def store_of(arguments: Namespace) -> Store:
    return store_for(arguments.store, survey_of(arguments))


def refuse_options(arguments: Namespace, reason: str, *names: str) -> None:
    for name in names:
        if getattr(arguments, name) not in (None, False):
            raise SteelyardError(f"--{name.replace('_', '-')} does not apply: {reason}.")


def page_path(out: str, name: str) -> Path:
    """`--out` may name the page, or a folder for it."""
    if Path(out).suffix.lower() in (".pdf", ".docx"):
        raise SteelyardError("A report is HTML. Name an .html file, and print it from a browser.")
    return Path(out) if Path(out).suffix.lower() in (".html", ".htm") else Path(out, name)
