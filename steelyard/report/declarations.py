"""The lines of R and of Stata that declare an exported design."""

import json
import textwrap
from typing import Any

from steelyard.files.formats.writers import variable_names

_R_READERS = {
    "csv": 'read.csv({}, colClasses = c("character", rep("numeric", {})),\n'
    '    na.strings = NULL, encoding = "UTF-8")',
    "parquet": "as.data.frame(arrow::read_parquet({}))",
    "dta": "as.data.frame(haven::read_dta({}))",
    "sav": "as.data.frame(haven::read_sav({}))",
}
_STATA_READERS = {
    "csv": "import delimited using {}, varnames(1) asdouble case(preserve) stringcols(1) clear",
    "dta": "use {}, clear",
    "sav": "import spss using {}, clear",
}


def _r_reader(file: str, numbers: int) -> str:
    return _R_READERS[file.rpartition(".")[2]].format(f'file.path(folder, "{file}")', numbers)


def in_r(design: dict[str, Any], stages: int) -> str:
    scales = textwrap.fill(", ".join(map(repr, design["scales"])), 90, subsequent_indent="    ")
    return f"""\
# The design of run {design["run"]}, for R's survey package:
#   source("design.R"); design <- steelyard_design(your_data); survey::svytotal(~y, design)
steelyard_design <- function(data, folder = ".", id = {json.dumps(design["id"])}) {{
  weights <- {_r_reader(design["weights_file"], stages + 1)}
  replicates <- {_r_reader(design["replicates_file"], design["count"])}
  ids <- if (is.numeric(data[[id]])) as.numeric(weights[[1]]) else weights[[1]]
  if (is.character(ids)) ids <- sub("^'([-=+@])", "\\\\1", ids)
  rows <- match(data[[id]], ids)
  stopifnot(length(rows) == nrow(data), !anyNA(rows))
  scales <- c({scales})
  design <- survey::svrepdesign(
    data = data, weights = weights[rows, ncol(weights)], combined.weights = TRUE,
    repweights = as.matrix(replicates[rows, -1]), type = "other", scale = 1, rscales = scales,
    mse = {"TRUE" if design["centre"] == "full" else "FALSE"}
  )
  design$degf <- {design["df"]}
  design
}}
"""


def in_stata(design: dict[str, Any]) -> str:
    """Any replicate variance is a jackknife's with the right multipliers."""
    files, name = (
        (design["weights_file"], design["replicates_file"]),
        variable_names([design["id"]])[0],
    )
    if all(file.rpartition(".")[2] in _STATA_READERS for file in files):
        weights, replicates = (_STATA_READERS[f.rpartition(".")[2]].format(f'"{f}"') for f in files)
        loading = f"{replicates}\ntempfile replicates\nsave `replicates'\n{weights}\n"
        loading += "merge 1:1 _n using `replicates', nogenerate\n"
    else:
        loading = "* Load the weights and replicate weights first, or export with --format stata.\n"
    scales = " ///\n    ".join(textwrap.wrap(" ".join(map(repr, design["scales"])), 90))
    centre = "mse " if design["centre"] == "full" else ""
    return f"""\
* The design of run {design["run"]}. Afterwards, merge your data 1:1 on {name}.
{loading}svyset [pweight=weight], vce(jackknife) {centre}dof({design["df"]}) ///
    jkrweight(rep_1-rep_{design["count"]}, multiplier({scales}))
"""
