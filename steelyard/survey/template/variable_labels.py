"""The descriptions that SPSS, Stata and SAS keep of their columns."""

from pathlib import Path

from steelyard.files.formats.readers import format_of


def read_variable_labels(path: Path, encoding: str | None) -> dict[str, str]:
    """For a file that has been read already. Other formats have none."""
    from steelyard.files.formats.statistical_packages import READERS

    if (read := READERS.get(format_of(path))) is None:
        return {}
    about = read(str(path), metadataonly=True, encoding=encoding)[1]
    return {name: label for name, label in about.column_names_to_labels.items() if label}
