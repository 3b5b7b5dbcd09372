"""Cases from the reference folder beside the project, where there is one."""

from pathlib import Path

import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import steelyard

from support import controls_in

SHARED = Path(__file__).parents[2] / "shared"
pytestmark = pytest.mark.skipif(not SHARED.is_dir(), reason="there is no reference folder")


def test_a_class_that_a_replicate_empties_runs_with_a_collapse_rule(monkeypatch):
    monkeypatch.chdir(SHARED / "cases/refuse-class-empty-in-a-replicate")
    recipe = yaml.safe_load(Path("survey.yaml").read_text())
    plain = steelyard.weigh(recipe | {"steps": []}).replicate_weights().iloc[:, 1:].sum()
    recipe["steps"][1]["nonresponse"]["collapse"] = {"min_respondents": 1}
    assert_allclose(steelyard.weigh(recipe).replicate_weights().iloc[:, 1:].sum(), plain)


def agency(name, cycle, **settings):
    return controls_in(SHARED / "data/controls" / name, cycle, **settings)


def test_statistics_canada_age_groups_add_to_all_ages():
    table = {"rename": {"column_1": "age"}, "across": "cycle"}
    whole = agency("statcan_1710000501-eng.csv", "2024", **table)["age=All ages"]
    table |= {"derive": {"country": "'CA'"}, "sum_by": "country"}
    assert agency("statcan_1710000501-eng.csv", "2024", **table, where="age LIKE '%years%'") == {
        "country=CA": whole
    }
    with pytest.raises(steelyard.SteelyardError, match="All ages"):
        agency("statcan_1710000501-eng.csv", "2024", **table)


def test_census_bureau_states_add_to_the_nation():
    table = {
        "rename": {"column_1": "area"},
        "total": "{year}",
        "derive": {"country": "'US'"},
        "sum_by": "country",
    }
    nation = agency(
        "census_nst-est2019-01.xlsx", "2019-07", **table, where="area = 'United States'"
    )
    assert (
        agency("census_nst-est2019-01.xlsx", "2019-07", **table, where="area LIKE '.%'") == nation
    )
    for where in (None, "area <> 'United States'"):
        with pytest.raises(steelyard.SteelyardError, match="looks like a total"):
            agency("census_nst-est2019-01.xlsx", "2019", **table, where=where)


@pytest.mark.slow
def test_census_bureau_single_years_add_to_its_own_totals():
    name, total = "census_sc-est2024-agesex-civ.csv", "POPEST{year}_CIV"
    parts = ["STATE > 0", "SEX > 0", "AGE < 999"]
    own = agency(
        name, "2024", total=total, where="STATE = 0 AND SEX > 0 AND AGE = 999", sum_by="sex"
    )
    assert agency(name, "2024", total=total, where=" AND ".join(parts), sum_by="sex") == own
    for forgotten in parts:
        where = " AND ".join(part for part in parts if part != forgotten)
        with pytest.raises(steelyard.SteelyardError, match="looks like a total"):
            agency(name, "2024", total=total, where=where, derive={"k": 1}, sum_by="k")


def test_destatis_single_years_add_to_its_own_totals():
    table = {
        "rename": {"column_1": "cycle", "column_2": "age"},
        "across": {"sex": ["männlich", "weiblich"]},
        "sum_by": "sex",
    }
    own = agency("destatis_12411-0006.csv", "2019", **table, where="age = 'Insgesamt'")
    assert agency("destatis_12411-0006.csv", "2019-12", **table, where="age <> 'Insgesamt'") == own


def test_eurostat_members_add_to_the_euro_area():
    table = {
        "across": "cycle",
        "flags": True,
        "derive": {"geo": "split_part(key, ',', 2)"},
        "rename": {"column_1": "key"},
    }
    found = agency(
        "eurostat_tps00001.tsv",
        "2018",
        **table,
        sum_by="geo",
        where="geo NOT IN ('RU', 'FX')",
        no_totals=True,
    )
    members = "AT BE CY DE EE EL ES FI FR IE IT LT LU LV MT NL PT SI SK".split()  # noqa: SIM905
    assert sum(found[f"geo={member}"] for member in members) == found["geo=EA19"]


def total_in(name, design, column):
    recipe = {"sample": SHARED / "data/formats" / name, "derive": {"one": 1}, "design": design}
    return steelyard.weigh(recipe | {"estimates": [{"name": "t", "total": column}]}).estimates.iloc[
        0
    ]


def test_files_of_statistical_packages():
    stata = pd.read_stata(SHARED / "data/formats/nhanes2.dta")
    row = total_in(
        "nhanes2.dta",
        {"id": "sampl", "strata": "strata", "psu": "psu", "weight": "finalwgt"},
        "age",
    )
    assert (row.value, row.df) == ((stata.age.astype(float) * stata.finalwgt).sum(), 31)
    sas = pd.read_sas(SHARED / "data/formats/ALQ_I.XPT").ALQ120Q.round()
    assert total_in("ALQ_I.XPT", {"id": "seqn", "weight": "one"}, "ALQ120Q").value == sas.sum()
    row = total_in("electric.sav", {"id": "CASEID", "weight": "one"}, "DAYOFWK")
    assert row.n_missing > 0
    assert row.value / row.n < 7
    with pytest.raises(
        steelyard.SteelyardError, match=r"^NhanesDEMO_damaged.XPT is damaged[^.]*\.$"
    ):
        total_in("NhanesDEMO_damaged.XPT", {"id": "seqn", "weight": "one"}, "one")
