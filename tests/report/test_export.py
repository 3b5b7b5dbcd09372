"""Exported files, read by other programs."""

import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
from numpy.testing import assert_allclose

import steelyard

from support import DESIGN, NONRESPONSE, RAKING, make_sample

ESTIMATES = [
    {"name": "t", "total": "y"},
    {"name": "r", "ratio": ["y", "z"]},
    {"name": "q", "quantile": "y", "at": [0.3, 0.5]},
    {"name": "l", "proportion": "high"},
    {"name": "k", "proportion": "high", "interval": "korn_graubard"},
]
IN_R = """
for (folder in commandArgs(TRUE)) {
  source(file.path(folder, "design.R"))
  data <- read.csv("default/sample.csv")
  data <- data[rev(which(data$outcome == "rr")), ]
  design <- steelyard_design(data, folder)
  df <- survey::degf(design)
  row <- function(x, ends = confint(x, df = df)) c(coef(x), survey::SE(x), ends)
  share <- function(f, method) {
    x <- survey::svyciprop(f, design, method = method, df = df)
    row(survey::svymean(as.numeric(eval(f[[2]], data)), design), attr(x, "ci"))
  }
  rows <- rbind(
    row(survey::svytotal(~y, design)), row(survey::svyratio(~y, ~z, design)),
    survey::svyquantile(~y, design, c(0.3, 0.5), qrule = "math", df = df)$y[, c(1, 4, 2, 3)],
    share(~I(high == 0), "xlogit"), share(~I(high == 1), "xlogit"),
    share(~I(high == 0), "beta"), share(~I(high == 1), "beta")
  )
  write.csv(rows, file.path(folder, "r.csv"), row.names = FALSE)
}
"""
METHODS = [
    {"method": "jackknife"},
    {"method": "grouped_jackknife", "groups": 2},
    {"method": "bootstrap", "count": 30, "centre": "mean"},
    {"method": "brr", "fay": 0.5},
    {"method": "paired_jackknife"},
    {"method": "delete_a_group", "groups": 5},
    {"method": "sdr", "count": 20},
    {"method": "supplied", "columns": ["f1", "f2", "f3"], "factors": True, "scale": [1, 0.5, 2]},
]


def test_r_gets_the_same_standard_errors_proportions_and_quantiles(rscript, offline, monkeypatch):
    monkeypatch.setattr("steelyard.report.export.run_report", lambda *_: "")
    sample = make_sample(1, strata=9, psus=2).assign(high=lambda frame: 1 * (frame.x > 14))
    sample = sample.assign(frame=3 + sample.stratum, id=sample.id * 100_000)
    for n in (1, 2, 3):
        sample[f"f{n}"] = 1 + 0.2 * np.sin(n * (sample.psu + 2 * sample.stratum))
    changes = {"design": DESIGN | {"frame_size": "frame"}, "steps": [NONRESPONSE, RAKING]}
    for replicates in METHODS:
        offline.write(sample, replicates=replicates, estimates=ESTIMATES, **changes).ok("run")
        offline.ok("export", "default", "--out", replicates["method"], "--format", "csv")
    (offline.folder / "check.R").write_text(IN_R)
    folders = [replicates["method"] for replicates in METHODS]
    finished = subprocess.run([rscript, "check.R", *folders], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    for folder in folders:
        ours = pd.read_csv(f"{folder}/estimates.csv")[["value", "se", "lower", "upper"]]
        assert_allclose(pd.read_csv(f"{folder}/r.csv"), ours, rtol=1e-8, err_msg=folder)


def test_every_format_holds_the_same_weights_and_text_stays_text(offline, monkeypatch):
    monkeypatch.setattr("steelyard.report.export.run_report", lambda *_: "")
    sample = make_sample().assign(id=lambda frame: frame.id.map("{:020}".format))
    sample.loc[0, "id"] = "=1+1"
    steps = [{"nonresponse": {"name": "1st stage (all)"}}]
    estimates = [{"name": "=cmd()", "total": "y"}, {"name": "{=A1}", "mean": "y"}]
    offline.write(sample, steps=steps, estimates=estimates).ok("run")
    run = steelyard.open_run("default")
    readers = {
        "parquet": ("parquet", pd.read_parquet),
        "stata": ("dta", pd.read_stata),
        "spss": ("sav", lambda path: pyreadstat.read_sav(path)[0]),
        "csv": (
            "csv",
            lambda path: pd.read_csv(path, dtype={"id": str}),
        ),
    }
    for form, (ending, read) in readers.items():
        offline.ok("export", "default", "--out", "out", "--format", form)
        for name, expected in (
            ("weights", run.weights),
            ("replicate_weights", run.replicate_weights()),
        ):
            found = read(f"out/{name}.{ending}")
            assert list(found.id) == ["'=1+1" if form == "csv" else "=1+1", *sample.id[1:]]
            assert (found.iloc[:, 1:].to_numpy() == expected.iloc[:, 1:].to_numpy()).all()
    assert pd.read_csv("out/estimates.csv").name[0] == "'=cmd()"
    assert "multiplier(0.75 0.75" in (offline.folder / "out/design.do").read_text()
    offline.ok("export", "default", "--out", "out", "--format", "xlsx")
    book = openpyxl.load_workbook("out/estimates.xlsx")
    names = [(cell.value, cell.data_type) for cell in book["estimates"]["A"][1:]]
    assert names == [("=cmd()", "s"), ("{=A1}", "s")]
    assert dict(book["design"].values)["df"] == 9
    assert (offline.folder / "out/weights.dta").exists()
