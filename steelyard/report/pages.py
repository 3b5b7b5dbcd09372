"""Filling in the HTML templates. Everything but the charts is escaped."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from steelyard.errors import counted
from steelyard.report.formatting import gate_result, printable, shown
from steelyard.report.standing_words import standing_of


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def _clean(value: Any) -> Any:
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("steelyard.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_clean,
        trim_blocks=True,
        lstrip_blocks=True,
        extensions=["jinja2.ext.do"],
    )
    environment.filters.update(shown=shown, percent=_percent, counted=counted, gate=gate_result)
    environment.filters.update(standing=standing_of)
    return environment


def render(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(**content)
