"""The lines of R and of Stata that declare an exported design."""

import json
import textwrap
from collections.abc import Sequence
from typing import Any

from steelyard.files.formats.writers import variable_names
from steelyard.schemas.model import as_list

_R_READERS = {
    "csv": 'read.csv({}, colClasses = rep(c("character", "numeric"), c({}, {})),\n'
    '    na.strings = NULL, encoding = "UTF-8")',
    "parquet": "as.data.frame(arrow::read_parquet({}))",
    "dta": "as.data.frame(haven::read_dta({}))",
    "sav": "as.data.frame(haven::read_sav({}))",
}
_STATA_READERS = {
    "csv": "import delimited using {}, varnames(1) asdouble case(preserve) {}clear",
    "dta": "use {}, clear",
    "sav": "import spss using {}, clear",
}
_R_MATCHING = r"""# Each column in turn narrows down the first row that agrees on all so far.
  first <- rep(1, nrow(weights))
  rows <- rep(1, nrow(data))
  for (column in seq_along(id)) {
    given <- data[[id[column]]]
    ids <- weights[[column]]
    if (is.factor(given)) given <- as.character(given)
    if (is.numeric(given) || is.numeric(ids)) {
      given <- as.numeric(given)
      ids <- as.numeric(ids)
    }UNQUOTING
    pairs <- first * as.numeric(nrow(weights)) + match(ids, ids)
    rows <- match(rows * as.numeric(nrow(weights)) + match(given, ids), pairs)
    first <- match(pairs, pairs)
  }
  if (any(rows %in% first[duplicated(first)])) stop("Some ids are alike as numbers. Use text.")"""
_R_UNQUOTING = r""" else ids <- sub("^'('*[-=+@\t\r])", "\\1", ids)"""
_R_SUBSETS = """\
# A subset, as `subset` and `svyby` take it, would otherwise get the rank of its replicate weights.
registerS3method("[", "steelyard_design", function(x, ...) {
  part <- NextMethod()
  part$degf <- x$degf
  part
})"""


def _r_reader(file: str, texts: int, numbers: int) -> str:
    reader = _R_READERS[file.rpartition(".")[2]]
    return reader.format(f'file.path(folder, "{file}")', texts, numbers)


def in_r(design: dict[str, Any], stages: int) -> str:
    scales = textwrap.fill(", ".join(map(repr, design["scales"])), 90, subsequent_indent="    ")
    ids = as_list(design["id"])
    names = ", ".join(map(json.dumps, ids))
    names = f"c({names})" if len(ids) > 1 else names
    unquoting = _R_UNQUOTING if design["weights_file"].endswith(".csv") else ""
    return f"""\
# The design of run {design["run"]} ({design["standing"]} when exported), for R's survey package:
#   source("design.R"); design <- steelyard_design(your_data); survey::svytotal(~y, design)
steelyard_design <- function(data, folder = ".", id = {names}) {{
  weights <- {_r_reader(design["weights_file"], len(ids) + len(design["with"]), stages + 1)}
  replicates <- {_r_reader(design["replicates_file"], len(ids), design["count"])}
  stopifnot(length(id) == {len(ids)}, id %in% names(data))
  {_R_MATCHING.replace("UNQUOTING", unquoting)}
  stopifnot(!anyNA(data[id]), !anyNA(rows))
  scales <- c({scales})
  design <- survey::svrepdesign(
    data = data, weights = weights[rows, ncol(weights)], combined.weights = TRUE,
    repweights = as.matrix(replicates[rows, -seq_along(id)]), type = "other", scale = 1,
    rscales = scales, mse = {"TRUE" if design["centre"] == "full" else "FALSE"}
  )
  design$degf <- {design["df"]}
  class(design) <- c("steelyard_design", class(design))
  design
}}
{_R_SUBSETS}
"""


def _stata_reader(file: str, is_text: Sequence[bool]) -> str:
    texts = " ".join(str(number) for number, text in enumerate(is_text, 1) if text)
    return _STATA_READERS[file.rpartition(".")[2]].format(
        f'"{file}"', f"stringcols({texts}) " if texts else ""
    )


def in_stata(design: dict[str, Any], is_text: Sequence[bool]) -> str:
    """Any replicate variance is a jackknife's with the right multipliers.

    `is_text` is for the columns before the weights.
    """
    weights, replicates = design["weights_file"], design["replicates_file"]
    names = variable_names(as_list(design["id"]))
    if all(file.rpartition(".")[2] in _STATA_READERS for file in (weights, replicates)):
        loading = _stata_reader(replicates, is_text[: len(names)])
        loading += f"\ntempfile replicates\nsave `replicates'\n{_stata_reader(weights, is_text)}\n"
        loading += "merge 1:1 _n using `replicates', nogenerate\n"
    else:
        loading = "* Load the weights and replicate weights first, or export with --format stata.\n"
    if numeric := " ".join(name for name, text in zip(names, is_text, strict=False) if not text):
        loading = (
            f"* If your data holds {numeric} as text, first: destring {numeric}, replace\n{loading}"
        )
    scales = " ///\n    ".join(textwrap.wrap(" ".join(map(repr, design["scales"])), 90))
    centre = "mse " if design["centre"] == "full" else ""
    return f"""\
* The design of run {design["run"]} ({design["standing"]} when exported).
* Afterwards, merge your data 1:1 on {" ".join(names)}.
{loading}svyset [pweight=weight], vce(jackknife) {centre}dof({design["df"]}) ///
    jkrweight(rep_1-rep_{design["count"]}, multiplier({scales}))
"""
