"""What a study is made of."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from steelyard.studies.performance import Published, Table, mean_of, tabulate
from steelyard.studies.weighing import Key, Trial


class Experiment(ABC):
    """One sample design on one population. It is sent to other processes, so it holds data only."""

    title: str
    """Also seeds the samples, so that they do not depend on which other experiments run."""
    samples: int
    """The paper's number."""
    published: Mapping[Key, Published]
    published_facts: Mapping[str, float] = {}

    @abstractmethod
    def trial(self, random: np.random.Generator, number: int) -> Trial:
        """Draw a sample and weight it."""

    def tables(self, trials: Sequence[Trial]) -> list[Table]:
        facts = {
            name: mean_of(
                np.array([trial.facts[name] for trial in trials if name in trial.facts]),
                figure,
                self.samples,
            )
            for name, figure in self.published_facts.items()
        }
        return [Table(self.title, tabulate(trials, self.published), facts)]


@dataclass(frozen=True)
class Study:
    source: str
    experiments: Sequence[Experiment]
    notes: Sequence[str]
    """Where the study departs from the paper, and which figures do not come out."""
