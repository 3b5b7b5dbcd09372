"""Class steps: in each class, the receivers take on the weight of the donors."""

from dataclasses import dataclass

import numpy as np

from steelyard.errors import Unweightable, counted
from steelyard.methods.arrays import Block, Mask, quotient, summing
from steelyard.methods.steps.step import Incoming, Ledger, Pullback, Setting, Step, StepFailure
from steelyard.methods.units import INELIGIBLE, NONRESPONDENT, RESPONDENT, UNKNOWN, Crossing
from steelyard.schemas.steps import ClassStepSettings, EligibilitySettings, NonresponseSettings


@dataclass(frozen=True, eq=False)
class Roles:
    receivers: Mask
    donors: Mask
    receiver_noun: str
    donor_noun: str
    advice: str = "Use broader classes."


class Redistribution(Step):
    """Groups are each class's receivers, then each class's donors, then everyone else."""

    def __init__(self, setting: Setting, classes: Crossing, roles: Roles) -> None:
        count = len(classes)
        self.name = setting.name
        self.groups = np.where(classes.codes < 0, 2 * count, classes.codes + count * roles.donors)
        role = np.repeat([0, 1, 2], [count, count, 1])
        self.adjusts, self.keeps = role == 0, role != 1
        self.parameter_labels = [label or "all units" for label in classes.labels]
        in_class = summing(np.r_[np.arange(count), np.arange(count), count])[:count]
        self._receivers = in_class.multiply(role == 0).tocsr()
        self._donors = in_class.multiply(role == 1).tocsr()
        self.ledger = Ledger("class", self.parameter_labels, in_class)
        self._nouns = roles.receiver_noun, roles.donor_noun, roles.advice
        sizes = np.bincount(self.groups, minlength=role.size)
        self._donor_counts = self._donors @ sizes
        if empty := np.flatnonzero(self._receivers @ sizes == 0)[:20].tolist():
            failures = [self._failure(position, 0) for position in empty]
            raise Unweightable(*(f.message(self.name, "the full sample") for f in failures))
        if not roles.donors.any():
            self.notes = [f"{setting.user} changed nothing: no {roles.donor_noun} had weight."]

    def _failure(self, empty: int, column: int) -> StepFailure:
        receiver, donor, advice = self._nouns
        return StepFailure(
            column,
            f"class {self.parameter_labels[empty]} has no {receiver}s",
            f", so the weight of its {counted(int(self._donor_counts[empty]), donor)} has "
            f"nowhere to go. {advice}",
        )

    def fit(self, incoming: Incoming) -> Block:
        """Factor by which each class's receivers absorb its donors (Valliant, equations 1 to 3)."""
        received, donated = self._receivers @ incoming.weights, self._donors @ incoming.weights
        if (stranded := (received <= 0) & (donated != 0)).any():
            column, empty = np.argwhere(stranded.T)[0]
            raise self._failure(int(empty), int(column))
        return quotient(received + donated, received, 1.0)

    def apply(self, incoming: Incoming, parameters: Block) -> Block:
        return np.vstack([parameters, np.zeros_like(parameters), np.ones(parameters.shape[1])])

    def pullback(self, incoming: Incoming, parameters: Block, sums: Block) -> Pullback:
        """A receiver gets a (z - m) + m and a donor m, with m the receivers' mean of z."""
        outgoing = parameters * (self._receivers @ incoming.weights)
        mean = quotient(sums[: len(parameters)], outgoing)
        return Pullback(self._receivers.T @ ((1 - parameters) * mean) + self._donors.T @ mean)


def _class_step(settings: ClassStepSettings, setting: Setting, roles: Roles) -> Step:
    classes = setting.units.cross(settings.classes, roles.receivers | roles.donors, setting.user)
    return Redistribution(setting, classes, roles)


def eligibility(settings: EligibilitySettings, setting: Setting) -> Step:
    known = setting.carrying & np.isin(setting.status, [RESPONDENT, NONRESPONDENT, INELIGIBLE])
    unknown = setting.carrying & (setting.status == UNKNOWN)
    roles = Roles(known, unknown, "known-eligibility unit", "unknown-eligibility unit")
    return _class_step(settings, setting, roles)


def nonresponse(settings: NonresponseSettings, setting: Setting) -> Step:
    responded = setting.carrying & (setting.status == RESPONDENT)
    refused = setting.carrying & (setting.status == NONRESPONDENT)
    return _class_step(settings, setting, Roles(responded, refused, "respondent", "nonrespondent"))
