"""Results change only with `METHODS_VERSION`. Run this file to record those of a new version."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from steelyard.methods.version import METHODS_VERSION

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))

from support import DESIGN, ELIGIBILITY, NONRESPONSE, RAKING, make_sample, replicate_matrix, weigh

RECORD = Path(__file__).with_name("results.json")
SAMPLE = make_sample(4, psus=[3, 4, 7]).assign(
    half=lambda d: d.psu % 2, N=lambda d: 4 + d.stratum, M=80, drawn=lambda d: d.z > 1.7
)
ESTIMATES = [
    {"name": "t", "total": "y"},
    {"name": "m", "mean": "y", "by": "stratum"},
    {"name": "p", "proportion": "age", "where": "x > 9", "interval": "korn_graubard"},
    {"name": "q", "quantile": "psu"},
]
FINITE = DESIGN | {"frame_size": "N"}
BOOTSTRAP = {"method": "bootstrap", "count": 20}
LOGIT = {"method": "logit", "margins": ["sex"], "totals": ["x"], "bounds": [0.2, 4]}
CASES = {
    "jackknife": {},
    "groups": {"replicates": {"method": "grouped_jackknife", "groups": 3}},
    "delete a group": {"replicates": {"method": "delete_a_group", "groups": 4}},
    "brr": {"replicates": {"method": "brr", "group": "half", "fay": 0.5}},
    "pairs": {"replicates": {"method": "paired_jackknife", "group": "half", "fay": 0.3}},
    "sdr": {"replicates": {"method": "sdr", "count": 12}, "design": FINITE},
    "stages": {
        "design": FINITE | {"later_stages": {"frame_size": "M"}, "response_variance": True},
        "replicates": BOOTSTRAP,
        "variance": ["replicate", "linearized"],
    },
    "phase": {"design": FINITE, "steps": [{"subsample": {"selected": "drawn"}}, NONRESPONSE]},
    "modelled": {
        "steps": [
            {"propensity": {"margins": "sex", "auxiliaries": "x", "groups": 3}},
            {"multiply": "z"},
            {"trim": {"quantile": 0.9}},
        ],
        "replicates": BOOTSTRAP,
    },
    "households": {
        "steps": [ELIGIBILITY, NONRESPONSE, {"calibrate": LOGIT | {"cluster": "household"}}],
        "variance": ["taylor", "hat_sandwich", "second_order"],
    },
    "collapsed": {
        "steps": [
            {"nonresponse": {"classes": ["region", "age"], "collapse": {"min_respondents": 35}}},
            RAKING,
        ]
    },
}


def figures(case):
    result = weigh(SAMPLE, estimates=ESTIMATES, **CASES[case])
    sums = (
        result.estimates[["value", "se", "df", "lower", "upper", "deff"]].abs().map(np.log1p).sum()
    )
    probe = SAMPLE.z.to_numpy() @ replicate_matrix(result) ** 2
    return [*sums, result.weights.weight @ SAMPLE.z, probe @ np.arange(1, probe.size + 1)]


@pytest.mark.parametrize("case", CASES)
def test_results_are_those_recorded_for_this_version(case):
    record = json.loads(RECORD.read_text())
    assert record["version"] == METHODS_VERSION, "record this version's results"
    assert figures(case) == pytest.approx(record[case], rel=1e-8), "raise METHODS_VERSION"


if __name__ == "__main__":
    known = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    kept = known if known.get("version") == METHODS_VERSION else {"version": METHODS_VERSION}
    found = {case: figures(case) for case in CASES} | kept
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
