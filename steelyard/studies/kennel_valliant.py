"""Kennel and Valliant (2019), section 3: hat-matrix estimators for regression in clusters."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.random import Generator

from steelyard.errors import SteelyardError
from steelyard.methods.calibration.controls import Control
from steelyard.schemas.recipe import Recipe
from steelyard.studies.experiment import Experiment, Study
from steelyard.studies.kennel_valliant_figures import SIMULATED, THIRD_GRADE, Figures
from steelyard.studies.performance import Published
from steelyard.studies.sampling import Population
from steelyard.studies.third_grade import NOT_GIVEN, SOURCE
from steelyard.studies.weighing import (
    AS_FAY,
    FAY_JACKKNIFE,
    Trial,
    as_sample,
    counts_of,
    study_recipe,
    weigh_sample,
)
from steelyard.survey.inputs import Inputs

_CLUSTERS = 30_000
FIXED, RATE, BY_SIZE = "srs fixed", "srs epsem", "pps epsem"
_CORRECTED = ", fpc"
_NOTES = [
    "Rows marked fpc are the same estimates times the paper's correction, as `fpc` under `design` "
    "gives them.",
    "In the srs epsem designs each unit of a sampled cluster is drawn independently, and a cluster "
    "that yields none is left out. The pps designs are systematic, in a random order.",
    "In the simulated population x / 2 is read as the standard deviation of y. The paper's +50% "
    "for the jackknives in srs fixed with m = 300 does not come out.",
    "The American Community Survey designs are not rerun: the paper does not give that population.",
]
_THIRD_GRADE_NOTES = [
    "The paper counts eleven third-grade auxiliaries but names eight, which are used here. Its "
    "large overestimates for srs fixed with m = 25 do not come out, perhaps for that reason.",
    "The designs with replacement are not in the paper. They are srs fixed with each school drawn "
    "independently, and compare the jackknife with and without fay.",
]


@dataclass(frozen=True, eq=False)
class Setting:
    """A population, its model, and what table 3.2 says of the samples from it."""

    name: str
    population: Population
    margins: list[str]
    covariate: str
    samples: dict[int, int]
    """The number of samples, for each number of clusters."""
    units: dict[str, int]
    """The units from each cluster, in the designs that fix it."""
    rate: float
    error_name: str
    error_unit: float
    """What the paper divides the total by."""
    paper: Figures

    def controls(self) -> list[Control]:
        population = self.population
        return [
            Control({}, None, float(population.cluster.size)),
            Control({}, self.covariate, population.total(self.covariate)),
            *(row for name in self.margins for row in counts_of(name, population.columns[name])),
        ]

    def recipe(self, **sections: Any) -> Recipe:
        model = {"margins": self.margins, "totals": [self.covariate], "overall": True}
        return study_recipe(
            {"psu": "psu", "probability": ["first_stage", "second_stage"]},
            steps=[{"calibrate": {"method": "linear", **model}}],
            estimates=[{"name": "total", "total": "y"}],
            **sections,
        )


def simulated(random: Generator) -> Setting:
    cluster = np.repeat(np.arange(_CLUSTERS), random.integers(3, 11, _CLUSTERS))
    x = 1000 * np.exp(random.normal(size=cluster.size))
    columns = {"x": x, "y": random.normal(1000 + 2 * x, x / 2)}
    return Setting(
        name="Simulated",
        population=Population(cluster, np.zeros(_CLUSTERS, dtype=int), columns),
        margins=[],
        covariate="x",
        samples={300: 1000, 1500: 100},
        units={FIXED: 2, BY_SIZE: 3},
        rate=60_000 / 195_164,
        error_name="mean squared error of the total in millions",
        error_unit=1e6,
        paper=SIMULATED,
    )


def schools(third_grade: Population) -> Setting:
    given = third_grade.columns
    if 50 * third_grade.sizes.max() > third_grade.cluster.size:
        raise SteelyardError(
            f"A school has {third_grade.sizes.max()} students, too many for 50 schools to be drawn "
            f"in proportion to size. Pass {SOURCE}."
        )
    categories = {
        "sex": given["sex"],
        # Asian (4) joins White (1), and Other (6) joins Native American (5).
        "ethnicity": np.array([0, 1, 2, 3, 1, 5, 5])[given["ethnicity"]],
        "test_language_at_home": (given["language"] == 1).astype(int),
        "outskirts": (given["community"] == 3).astype(int),
    }
    columns = {**categories, "enrollment": given["enrollment"], "y": given["y"]}
    return Setting(
        name="Third grade",
        population=Population(third_grade.cluster, third_grade.stratum, columns),
        margins=list(categories),
        covariate="enrollment",
        samples={25: 1000, 50: 1000},
        units={FIXED: 5, BY_SIZE: 5},
        rate=675 / 2427,
        error_name="mean squared error of the mean",
        error_unit=third_grade.cluster.size,
        paper=THIRD_GRADE,
    )


class Regression(Experiment):
    def __init__(self, setting: Setting, design: str, clusters: int, column: int) -> None:
        self.setting, self.design, self.clusters = setting, design, clusters
        self.title = f"{setting.name}, {design}, m = {clusters}"
        self.samples = setting.samples[clusters]
        population, paper = setting.population, setting.paper
        self.truth = population.total("y")
        self.controls = setting.controls()
        self.recipe = setting.recipe(
            variance=[name for name in paper.ratios if not name.endswith(_CORRECTED)]
        )
        # Kott's 1 - m Σ p², which is 1 - m / M where the clusters have equal probabilities.
        sizes = population.sizes if design == BY_SIZE else np.ones_like(population.sizes)
        self.correction = 1 - clusters * float(np.sum((sizes / sizes.sum()) ** 2))
        self.published = {
            ("total", name): Published(
                self.samples, 100 * ratios[column] - 100, coverage=paper.coverage[name][column]
            )
            for name, ratios in paper.ratios.items()
        }
        self.published_facts = {setting.error_name: paper.mean_squared_errors[column]}

    def trial(self, random: Generator, number: int) -> Trial:
        setting, population = self.setting, self.setting.population
        clusters = population.without_replacement(random, self.clusters, self.design == BY_SIZE)
        if self.design == RATE:
            columns = population.take_at_rate(random, clusters, setting.rate)
        else:
            columns = population.take(random, clusters, setting.units[self.design])
        trial, inputs = Trial(), Inputs(as_sample(columns), self.controls)
        if analysis := weigh_sample(trial, self.recipe, inputs, [self.truth]):
            error = (analysis.values[0] - self.truth) / setting.error_unit
            trial.facts[setting.error_name] = error**2
        for estimate, name in self.published:
            if name.endswith(_CORRECTED):
                outcome = trial.outcomes[estimate, name.removesuffix(_CORRECTED)]
                if not isinstance(outcome, str):
                    outcome = outcome._replace(variance=self.correction * outcome.variance)
                trial.outcomes[estimate, name] = outcome
        return trial


class WithReplacement(Experiment):
    """Not in the paper. No correction is due, so a bias is the estimator's own."""

    samples = 3000

    def __init__(self, setting: Setting, clusters: int) -> None:
        self.title = f"{setting.name}, with replacement, m = {clusters}"
        self.clusters, self.units = clusters, setting.units[FIXED]
        one_stratum = np.zeros_like(setting.population.stratum)
        self.population = replace(setting.population, stratum=one_stratum)
        self.truth, self.controls = self.population.total("y"), setting.controls()
        self.recipe = setting.recipe(
            replicates={"method": "jackknife"}, variance=["linearized", "replicate"]
        )
        self.fay = setting.recipe(replicates=FAY_JACKKNIFE)
        self.published = {}

    def trial(self, random: Generator, number: int) -> Trial:
        clusters = self.population.with_replacement(random, self.clusters)
        columns = self.population.take(random, clusters, self.units)
        trial, inputs = Trial(), Inputs(as_sample(columns), self.controls)
        weigh_sample(trial, self.recipe, inputs, [self.truth])
        weigh_sample(trial, self.fay, inputs, [self.truth], AS_FAY)
        return trial


def study(random: Generator, third_grade: Population | None) -> Study:
    settings = [*([schools(third_grade)] if third_grade else []), simulated(random)]
    experiments: list[Experiment] = [
        Regression(setting, design, clusters, column)
        for setting in settings
        for column, (design, clusters) in enumerate(
            product([FIXED, RATE, BY_SIZE], setting.samples)
        )
    ]
    if third_grade:
        experiments += [WithReplacement(settings[0], clusters) for clusters in settings[0].samples]
    notes = [*_NOTES, *(_THIRD_GRADE_NOTES if third_grade else [NOT_GIVEN])]
    return Study("Kennel and Valliant (2019), tables 3.3 and 3.5", experiments, notes)
