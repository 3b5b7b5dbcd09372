"""Trimming: w = min(cap, a d), with a in each class such that the class keeps its weight (Potter).

A replicate factor counts as that many copies of a unit. The cap holds for each copy, so a unit is
not trimmed merely because its PSU was drawn twice.
"""

import numpy as np

from steelyard.errors import counted, figure
from steelyard.methods.arrays import Block, Index, Mask, Vector, quotient, summing
from steelyard.methods.engine.step import (
    Incoming,
    Ledger,
    Pullback,
    Setting,
    Step,
    StepFailure,
    grouped,
)
from steelyard.schemas.steps import TrimSettings

_REACH = 1.02
"""Units further below the cap than this factor are looked at only if a class's a exceeds it."""
_BRACKET = 0.04


def quantile(
    values: Vector, copies: Vector, probability: float, near: tuple[float, float]
) -> float:
    """As numpy's, with each value repeated `copies` times. It is looked for first within `near`."""
    position = max(copies.sum() - 1, 0) * probability
    wanted = np.floor(position + 1e-9) + np.array([0, 1]) + 1e-9
    for low, high in (near, (-np.inf, np.inf)):
        below = values < low
        inside = np.flatnonzero(~below & (values <= high) & (copies > 0))
        inside = inside[np.argsort(values[inside])]
        passed = copies @ below
        counts = passed + np.cumsum(copies[inside])
        if inside.size and passed <= wanted[0] and counts[-1] > wanted[1]:
            break
    if not inside.size:
        return np.inf
    lower, upper = values[inside[np.minimum(np.searchsorted(counts, wanted), inside.size - 1)]]
    return float(lower + (upper - lower) * max(position - np.floor(position + 1e-9), 0))


class Trimming(Step):
    """Groups are single units. Ineligible ones are left alone, so that no weight passes to them.

    The parameters are the cap, and then each class's a.
    """

    def __init__(self, settings: TrimSettings, setting: Setting) -> None:
        among = setting.carrying & ~setting.status.ineligible
        classes = setting.units.cross(settings.classes, among, setting.user)
        self.name, self._settings, self._user = setting.name, settings, setting.user
        self._class_of: Index = classes.codes[among]
        self.groups = grouped(np.arange(self._class_of.size), among)
        self.single_units = np.r_[np.flatnonzero(among), 0]
        self.keeps = np.ones(self.single_units.size, dtype=bool)
        self.adjusts = np.arange(self.keeps.size) < self._class_of.size
        labels = [label or "all units" for label in classes.labels]
        self.parameter_labels = ["cap", *labels]
        self._sums = summing(self._class_of)
        entries = summing(np.r_[self._class_of, 0], weights=self.adjusts)
        entries.eliminate_zeros()
        self.ledger = Ledger("class", labels, entries)
        self._probability = p = settings.quantile or 0.5
        width = _BRACKET * np.sqrt(p * (1 - p))
        low, high = np.quantile(setting.weights[among], np.clip([p - width, p + width], 0, 1))
        self._near = 0.99 * float(low), 1.01 * float(high)

    def _each(self, incoming: Incoming) -> tuple[Block, Block, Block]:
        """The units' weights, their copies, and the weight of one copy."""
        assert incoming.copies is not None
        weights, copies = incoming.weights[:-1], incoming.copies[:-1]
        single = np.maximum(copies, 1e-300)
        return weights, copies, np.divide(weights, single, out=single)

    def _caps(self, single: Block, copies: Block) -> Vector:
        if self._settings.value:
            return np.full(single.shape[1], self._settings.value)
        columns = zip(np.ascontiguousarray(single.T), np.ascontiguousarray(copies.T), strict=True)
        found = [quantile(*column, self._probability, self._near) for column in columns]
        return np.array(found) * (self._settings.times_median or 1)

    def fit(self, incoming: Incoming) -> Block:
        weights, copies, single = self._each(incoming)
        if weights.min() < 0:
            column = int(weights.min(axis=0).argmin())
            raise StepFailure(column, "there are negative weights", ". Bound the step before it.")
        caps, totals = self._caps(single, copies), self._sums @ weights
        if (full := totals > caps * (self._sums @ copies) * (1 + 1e-12)).any():
            column, crowded = np.argwhere(full.T)[0]
            raise StepFailure(
                int(column),
                f"the mean weight of class {self.ledger.labels[crowded]} is above the cap",
                f", {figure(caps[column])}, so the excess has nowhere to go. Raise the cap, or use "
                "broader classes.",
            )
        for reach in (_REACH, _REACH**10, np.inf):
            near = np.flatnonzero((single > caps / reach).any(axis=1))
            own, held, each = weights[near], copies[near], single[near]
            class_of, sums = self._class_of[near], summing(self._class_of[near], len(totals))
            factors, trimmed = np.ones_like(totals), np.zeros((near.size, caps.size), dtype=bool)
            # Sharing the excess can lift other units over the cap. Each round trims at least one.
            while (over := ~trimmed & (each * factors[class_of] > caps)).any():
                trimmed |= over
                rest = totals - sums @ (own * trimmed)
                needed = totals - caps * (sums @ (held * trimmed))
                factors = np.maximum(factors, quotient(needed, rest * (rest > 1e-12 * totals)))
            if factors.max() <= reach:
                break
        return np.vstack([caps, factors])

    def apply(self, incoming: Incoming, parameters: Block) -> Block:
        assert incoming.copies is not None
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = incoming.copies / incoming.weights
            factors *= parameters[0]
        shared = parameters[1:] if len(parameters) == 2 else parameters[1:].take(self._class_of, 0)
        np.fmin(factors[:-1], shared, out=factors[:-1])
        factors[-1] = 1
        return factors

    def _trimmed(self, incoming: Incoming, parameters: Block) -> Mask:
        return self._each(incoming)[2] * parameters[1:][self._class_of] > parameters[0]

    def pullback(self, incoming: Incoming, parameters: Block, sums: Block) -> Pullback:
        """With the cap held fixed, and m the class's mean of z among the untrimmed.

        An untrimmed unit gets a (z - m) + m. A trimmed one gets m, and each copy of it cap (z - m).
        """
        trimmed, factors = (
            self._trimmed(incoming, parameters),
            self.apply(incoming, parameters)[:-1],
        )
        outgoing, own = factors * incoming.weights[:-1], sums[:-1]
        mean = quotient(self._sums @ (own * ~trimmed), self._sums @ (outgoing * ~trimmed))
        mean, z = mean[self._class_of], quotient(own, outgoing)
        back, copies = np.zeros_like(sums), np.zeros_like(sums)
        back[:-1] = mean - factors * np.where(trimmed, z, mean)
        copies[:-1] = np.where(trimmed, parameters[0] * (z - mean), 0)
        return Pullback(back, copies)

    def measures(self, incoming: Incoming, parameters: Block) -> dict[str, Vector]:
        weights, copies, _ = self._each(incoming)
        excess = np.maximum(weights - parameters[0] * copies, 0).sum(axis=0)
        return {"trimmed_share": quotient(excess, weights.sum(axis=0))}

    def findings(self, incoming: Incoming, parameters: Block) -> list[str]:
        units = counted(int(self._trimmed(incoming, parameters).sum()), "unit")
        share = self.measures(incoming, parameters)["trimmed_share"][0]
        return [
            f"{self._user} held {units} to {parameters[0, 0]:,.6g}, "
            f"moving {share:.2%} of the weight."
        ]


def trim(settings: TrimSettings, setting: Setting) -> Step:
    return Trimming(settings, setting)
