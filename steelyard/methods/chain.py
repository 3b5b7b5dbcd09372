"""The steps of a recipe, fitted one after another to the full sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from steelyard.errors import Unweightable
from steelyard.methods.arrays import Block, Index, Mask, Vector, sums_by
from steelyard.methods.cells import Cells
from steelyard.methods.controls import Control
from steelyard.methods.design import Design
from steelyard.methods.replicates.factors import Replicates, check_results
from steelyard.methods.steps import build_step
from steelyard.methods.steps.step import Incoming, Setting, Step, StepFailure
from steelyard.methods.threads import single_threaded_blas
from steelyard.methods.units import Units
from steelyard.methods.version import METHODS_VERSION
from steelyard.schemas.steps import StepSettings


@dataclass(frozen=True, eq=False)
class Stage:
    """A step, and what it did in the full sample."""

    step: Step
    incoming: Incoming
    parameters: Block
    factors: Vector
    """For each group."""
    weights: Vector
    """For each unit, after the step."""
    carrying: Mask
    replicate_parameters: Block | None = None
    """Parameters by replicates, the full sample first, once they have been fitted."""

    @property
    def notes(self) -> list[str]:
        return [*self.step.notes, *self.step.findings(self.incoming, self.parameters)]


@dataclass(frozen=True, eq=False)
class Chain:
    units: Units
    status: Index
    design: Design
    replicates: Replicates
    controls: Sequence[Control] = ()
    stages: tuple[Stage, ...] = ()
    methods_version: int = METHODS_VERSION

    @property
    def weights(self) -> Vector:
        return self.stages[-1].weights if self.stages else self.design.base_weights

    @property
    def carrying(self) -> Mask:
        """The units that still have weight."""
        return self.stages[-1].carrying if self.stages else np.ones(len(self.units), dtype=bool)

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.design, [stage.step for stage in self.stages])

    def upto(self, count: int) -> "Chain":
        """The chain of the first `count` steps."""
        return self if count == len(self.stages) else replace(self, stages=self.stages[:count])

    def _step(self, name: str, settings: StepSettings) -> tuple[Step, Incoming]:
        known = self.units, self.status, self.design, self.replicates, self.controls
        setting = Setting(name, *known, self.weights, self.carrying, self.methods_version)
        step = build_step(settings, setting)
        check_results(
            len(step.ledger.labels), self.replicates, f"Step '{name}' has", "classes or controls"
        )
        totals = sums_by(step.groups, self.weights, step.keeps.size)[:, None]
        return step, Incoming(totals, np.ones_like(totals) if step.psus is not None else None)

    def _with(
        self, step: Step, incoming: Incoming, full: Block, factors: Vector, stored: Block | None
    ) -> "Chain":
        weights = self.weights * factors[step.groups]
        carrying = self.carrying & step.keeps[step.groups]
        stage = Stage(step, incoming, full, factors, weights, carrying, stored)
        return replace(self, stages=(*self.stages, stage))

    def then(self, name: str, settings: StepSettings, stored: Block | None = None) -> "Chain":
        """Add a step. With `stored` parameters, for every replicate, nothing is solved again."""
        step, incoming = self._step(name, settings)
        try:
            with single_threaded_blas():
                parameters = step.fit(incoming) if stored is None else stored[:, :1]
        except StepFailure as failure:
            raise Unweightable(failure.message(name, self.replicates.describe(0))) from None
        return self._with(
            step, incoming, parameters, step.apply(incoming, parameters)[:, 0], stored
        )

    def checked(self, name: str, settings: StepSettings) -> "Chain":
        """Add a step without fitting it, only to find what is wrong with its inputs."""
        step, incoming = self._step(name, settings)
        return self._with(step, incoming, np.zeros((0, 1)), 1.0 * step.keeps, None)

    def with_parameters(self, parameters: Sequence[Block]) -> "Chain":
        """The same chain, knowing each step's parameters in every replicate."""
        stages = zip(self.stages, parameters, strict=True)
        chain = replace(self, stages=tuple(replace(s, replicate_parameters=p) for s, p in stages))
        chain.__dict__["cells"] = self.cells
        return chain
