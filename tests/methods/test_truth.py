"""Every variance is near the model's truth, or is refused, or carries a note."""

import numpy as np
import pandas as pd
import pytest

import steelyard
from steelyard.survey.result import weighting_of

from truth import LEVEL, Plan, estimate_all, outcomes

TOLERANCE = 0.03
"""Of the variance. The bootstrap, with its random draws, and centring get twice that."""
ODD = [3, 2, 7, 5]
METHODS = {
    "linearized": None,
    "jackknife": {"method": "jackknife"},
    "jackknife with fay": {"method": "jackknife", "fay": 0.4},
    "random groups": {"method": "grouped_jackknife", "groups": 4},
    "given groups": {"method": "grouped_jackknife", "group": "third"},
    "bootstrap": {"method": "bootstrap", "count": 2000},
    "bootstrap with fay": {"method": "bootstrap", "count": 2000, "fay": 0.5},
    "brr": {"method": "brr", "group": "half"},
    "brr with fay": {"method": "brr", "group": "half", "fay": 0.5},
    "paired jackknife": {"method": "paired_jackknife", "group": "half"},
    "delete a group": {"method": "delete_a_group", "groups": 4},
    "delete a given group": {"method": "delete_a_group", "group": "third"},
    "sdr": {"method": "sdr", "count": 20},
}
PLANS = {
    "uneven strata": Plan([*ODD, 9], weights=[10.0, 200.0, 35.0, 80.0, 20.0]),
    "take-all strata": Plan([*ODD, 1, 4], [60, 90, 7, 100, 1, 4]),
    "large fractions": Plan(ODD, [4, 5, 8, 9]),
    "two stages": Plan(ODD, [4, 2, 8, 9], 10, keys={"later_stages": {"frame_size": "M"}}),
    "two stages, undeclared": Plan(ODD, [4, 2, 8, 9], 10),
    "lonely, collapsed": Plan([3, 1, 1, 5, 4], keys={"lonely_psu": "collapse"}),
    "lonely, centred": Plan([*ODD, 1], keys={"lonely_psu": "centre"}),
    # Averaging assumes that the strata have the same variance.
    "lonely, averaged": Plan(
        [4, 1, 4, 9], weights=[30.0, 60.0, 30.0, 20.0], keys={"lonely_psu": "average"}
    ),
}
REQUESTS = {
    "total": {"of": "total"},
    "mean": {"of": "mean"},
    "total by region": {"of": "total", "by": "region"},
    "mean by region": {"of": "mean", "by": "region"},
}


def may_refuse(plan, method):
    if plan == "two stages":
        return not method.startswith(("linearized", "bootstrap"))
    return plan == "lonely, centred" and method.startswith(("brr", "paired", "delete", "sdr"))


def may_carry_a_note(plan, kind):
    return plan == "two stages, undeclared" or (
        plan in ("lonely, averaged", "lonely, centred") and "region" in kind
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PLANS)
def test_the_expected_variance_is_the_true_one(name, method):
    plan, sample = PLANS[name], PLANS[name].sample()
    recipe = {"design": plan.design(), "replicates": METHODS[method]}
    if may_refuse(name, method):
        with pytest.raises(steelyard.SteelyardError, match="later_stages|lonely_psu"):
            estimate_all(sample, outcomes(sample), REQUESTS, **recipe)
        return
    # Collapsing joins strata across the regions, and then a region's size is no longer fixed.
    requests = {k: v for k, v in REQUESTS.items() if "collapsed" not in name or "region" not in k}
    found = estimate_all(sample, outcomes(sample), requests, **recipe)
    tolerance = TOLERANCE * (2 if "bootstrap" in method or "centred" in name else 1)
    for (kind, domain), rows in found.groupby(["kind", "domain"]):
        weights = sample.w * (sample.region == int(domain[-1]) if domain else 1)
        truth = plan.true_variance(sample, weights / weights.sum() if "mean" in kind else weights)
        if may_carry_a_note(name, kind) and (rows.note != "").all():
            continue
        assert rows.squared.mean(skipna=False) == pytest.approx(truth, rel=tolerance), (
            kind,
            domain,
        )
        assert (rows.note == "").all() or "centred" in name


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", ["whole strata", "part of a stratum", "one in each stratum"])
def test_intervals_cover_for_domains_of_two_three_and_five_psus(layout, method):
    """Of the intervals that are given. Domains are independent, so many share one sample."""
    for size in (2, 3, 5):
        per_stratum = {"whole strata": size, "part of a stratum": 2 * size}.get(layout, 2)
        sample = Plan([per_stratum] * 60).sample()
        sample["domain"] = (sample.h * per_stratum + sample.p) // size
        if layout == "one in each stratum":
            sample["domain"] = sample.h // size * 2 + sample.p
        replicates = METHODS[method] and METHODS[method] | (
            {"count": 200} if "bootstrap" in method else {}
        )
        columns = 4000 // sample.domain.nunique()
        found = estimate_all(
            sample,
            outcomes(sample, columns),
            {"mean": {"of": "mean", "by": "domain"}},
            design=Plan([]).design(),
            replicates=replicates,
        )
        given = found[found.se.notna()]
        assert found.note[found.se.isna()].str.startswith("not estimable").all()
        assert len(given) == len(found) or layout != "whole strata"
        if len(given):
            assert ((given.lower <= LEVEL) & (given.upper >= LEVEL)).mean() >= 0.92, size


def test_supplied_replicates_are_as_true_as_those_they_copy():
    plan, sample = PLANS["uneven strata"], PLANS["uneven strata"].sample()
    built = steelyard.weigh(
        {"design": plan.design(), "replicates": METHODS["brr with fay"]}, sample=sample
    )
    scales = weighting_of(built).chain.replicates.scales
    sample = pd.concat([sample, built.replicate_weights().iloc[:, 1:]], axis=1)
    supplied = {"method": "supplied", "columns": "rep_{n}", "count": scales.size}
    found = estimate_all(
        sample,
        outcomes(sample),
        {"total": {"of": "total"}, "stratum": {"of": "mean", "by": "h"}},
        design={"id": "id", "weight": "w"},
        replicates=supplied | {"scale": scales.tolist()},
    )
    totals = found[found.kind == "total"]
    assert totals.squared.mean() == pytest.approx(plan.true_variance(sample, sample.w))
    assert np.unique(found.df[found.kind == "stratum"]).tolist() == [1]
