"""The lines of R and of Stata that declare an exported design."""

import json
import textwrap
from typing import Any

from steelyard.files.formats.writers import variable_names
from steelyard.schemas.model import as_list

_R_READERS = {
    "csv": 'read.csv({}, colClasses = c({}, rep("numeric", {})),\n'
    '    na.strings = NULL, encoding = "UTF-8")',
    "parquet": "as.data.frame(arrow::read_parquet({}))",
    "dta": "as.data.frame(haven::read_dta({}))",
    "sav": "as.data.frame(haven::read_sav({}))",
}
_STATA_READERS = {
    "csv": "import delimited using {}, varnames(1) asdouble case(preserve) stringcols({}) clear",
    "dta": "use {}, clear",
    "sav": "import spss using {}, clear",
}


_R_ONE_ID = r"""ids <- if (is.numeric(data[[id]])) as.numeric(weights[[1]]) else weights[[1]]
  if (is.character(ids)) ids <- sub("^'([-=+@])", "\\1", ids)
  rows <- match(data[[id]], ids)"""
_R_SEVERAL_IDS = r"""# Each column in turn narrows down the first row that agrees on all so far.
  first <- rep(1, nrow(weights))
  rows <- rep(1, nrow(data))
  for (column in seq_along(id)) {
    given <- data[[id[column]]]
    ids <- if (is.numeric(given)) as.numeric(weights[[column]]) else weights[[column]]
    if (is.character(ids)) ids <- sub("^'([-=+@])", "\\1", ids)
    pairs <- first * as.numeric(nrow(weights)) + match(ids, ids)
    rows <- match(rows * as.numeric(nrow(weights)) + match(given, ids), pairs)
    first <- match(pairs, pairs)
  }"""


def _r_reader(file: str, ids: int, numbers: int) -> str:
    texts = ", ".join(['"character"'] * ids)
    reader = _R_READERS[file.rpartition(".")[2]]
    return reader.format(f'file.path(folder, "{file}")', texts, numbers)


def in_r(design: dict[str, Any], stages: int) -> str:
    scales = textwrap.fill(", ".join(map(repr, design["scales"])), 90, subsequent_indent="    ")
    ids = as_list(design["id"])
    names, matching, key = ", ".join(map(json.dumps, ids)), _R_ONE_ID, "1"
    if len(ids) > 1:
        names, matching, key = f"c({names})", _R_SEVERAL_IDS, f"(1:{len(ids)})"
    return f"""\
# The design of run {design["run"]}, for R's survey package:
#   source("design.R"); design <- steelyard_design(your_data); survey::svytotal(~y, design)
steelyard_design <- function(data, folder = ".", id = {names}) {{
  weights <- {_r_reader(design["weights_file"], len(ids), stages + 1)}
  replicates <- {_r_reader(design["replicates_file"], len(ids), design["count"])}
  {matching}
  stopifnot(length(rows) == nrow(data), !anyNA(rows))
  scales <- c({scales})
  design <- survey::svrepdesign(
    data = data, weights = weights[rows, ncol(weights)], combined.weights = TRUE,
    repweights = as.matrix(replicates[rows, -{key}]), type = "other", scale = 1, rscales = scales,
    mse = {"TRUE" if design["centre"] == "full" else "FALSE"}
  )
  design$degf <- {design["df"]}
  design
}}
"""


def in_stata(design: dict[str, Any]) -> str:
    """Any replicate variance is a jackknife's with the right multipliers."""
    files = design["weights_file"], design["replicates_file"]
    names = variable_names(as_list(design["id"]))
    texts = " ".join(str(number) for number in range(1, len(names) + 1))
    if all(file.rpartition(".")[2] in _STATA_READERS for file in files):
        weights, replicates = (
            _STATA_READERS[f.rpartition(".")[2]].format(f'"{f}"', texts) for f in files
        )
        loading = f"{replicates}\ntempfile replicates\nsave `replicates'\n{weights}\n"
        loading += "merge 1:1 _n using `replicates', nogenerate\n"
    else:
        loading = "* Load the weights and replicate weights first, or export with --format stata.\n"
    scales = " ///\n    ".join(textwrap.wrap(" ".join(map(repr, design["scales"])), 90))
    centre = "mse " if design["centre"] == "full" else ""
    return f"""\
* The design of run {design["run"]}. Afterwards, merge your data 1:1 on {" ".join(names)}.
{loading}svyset [pweight=weight], vce(jackknife) {centre}dof({design["df"]}) ///
    jkrweight(rep_1-rep_{design["count"]}, multiplier({scales}))
"""
