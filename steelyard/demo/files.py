"""The demonstration's recipe, samples and controls, as files."""

import shutil
from importlib.resources import files
from pathlib import Path

import pandas as pd

from steelyard.demo.population import Country
from steelyard.errors import SteelyardError

MONTHS = ("2026-09", "2026-10", "2026-11")


def _controls(country: Country, revised: bool) -> str:
    """Only the first month is revised, so that the others follow through their composites."""
    months = {c: country.controls(m, revised or m > 0) for m, c in enumerate(MONTHS)}
    table = pd.concat(months, names=["cycle"]).droplevel(1)
    return str(table.to_csv(lineterminator="\n"))


def write_survey(folder: Path) -> Path:
    """Returns the recipe's path. A file that is not the demo's own is never replaced."""
    country = Country()
    texts = {
        "survey.yaml": files("steelyard.demo").joinpath("survey.yaml").read_text(encoding="utf-8"),
        "data/first_controls.csv": _controls(country, revised=False),
        "data/revised_controls.csv": _controls(country, revised=True),
    }
    texts["data/controls.csv"] = texts["data/first_controls.csv"]
    for month, cycle in enumerate(MONTHS):
        sample = country.sample(month)
        texts[f"data/{cycle}/sample.csv"] = sample.to_csv(index=False, lineterminator="\n")
    own = {text.encode() for text in texts.values()}
    try:
        for path in (folder / name for name in texts):
            if path.exists() and path.read_bytes() not in own:
                raise SteelyardError(
                    f"{path} is not as the demo wrote it, and would be lost. Name another folder, "
                    "as in `steelyard demo demo2`."
                )
        for name, text in texts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text.encode())
    except OSError as error:
        raise SteelyardError(f"{folder} cannot be written: {error.strerror}.") from None
    return folder / "survey.yaml"


def revise_controls(folder: Path) -> None:
    shutil.copyfile(folder / "data/revised_controls.csv", folder / "data/controls.csv")
