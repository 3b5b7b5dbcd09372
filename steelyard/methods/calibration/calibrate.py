"""Calibration: w = d F(q x'λ), with λ chosen so that Σ w x equals the controls.

The method is that of Deville and Särndal (1992).
"""

import numpy as np
from scipy import sparse

from steelyard.errors import SteelyardError
from steelyard.methods.arrays import (
    Block,
    Index,
    Mask,
    Vector,
    combine,
    quotient,
    ranks,
    representatives,
    scale_rows,
    summing,
    sums_by,
    varies_within,
)
from steelyard.methods.calibration.links import Link
from steelyard.methods.calibration.margins import read_margins
from steelyard.methods.calibration.model_matrix import MAX_CONTROLS, model_matrix
from steelyard.methods.calibration.problem import Problem
from steelyard.methods.calibration.solver import Equations
from steelyard.methods.engine.selection import Selection, inflations
from steelyard.methods.engine.step import (
    Incoming,
    Ledger,
    Pullback,
    Setting,
    Step,
    StepFailure,
    grouped,
)
from steelyard.schemas.steps import CalibrateSettings

_SURPRISING = 3.0
_LEFT_OUT = 2
_CALIBRATED = slice(-_LEFT_OUT)


class Calibration(Step):
    """Groups are the distinct rows of the model matrix, then two of units that are left out.

    The weight of the first of those is dropped. That of the last is part of what `shares` divide.
    """

    def __init__(self, settings: CalibrateSettings, setting: Setting) -> None:
        found = read_margins(settings, setting)
        among, margins, values = found.among, found.margins, found.values
        self.notes, self.merges = found.notes, found.merges
        labels = [label for margin in margins for label in margin.labels]
        if len(labels) > MAX_CONTROLS:
            raise SteelyardError(
                f"{setting.user} has {len(labels):,} controls; the limit is {MAX_CONTROLS:,}. "
                "Use broader categories, or weight regions as separate surveys."
            )
        keys = [margin.crossing.codes[among] for margin in margins]
        keys += [ranks(column[among]) for column in values.values()]
        q = 1 / values[settings.scale][among] if settings.scale else np.ones(among.sum())
        clusters = _clusters(settings, setting, among, q) if settings.cluster else None
        rows = combine(keys if clusters is None else [clusters, *keys], q.size)
        if settings.weight_bounds:
            rows = np.arange(q.size)
            self.single_units = np.pad(np.flatnonzero(among), (0, _LEFT_OUT))
        first = representatives(rows)
        model = model_matrix(margins, values, np.flatnonzero(among)[first])
        instrument = scale_rows(model, q[first]) if settings.scale else model
        if clusters is not None:
            # Units share the factor of their cluster's mean x. The equations keep each unit's
            # own x, so the controls are met even if incoming weights differ within a cluster.
            shares = np.bincount(rows) / np.bincount(clusters)[clusters[first]]
            instrument = (summing(clusters[first], weights=shares) @ instrument)[clusters[first]]
        self.name, self.settings, self.parameter_labels = setting.name, settings, labels
        self.groups = grouped(rows, among, found.absorbed.astype(int))
        self.keeps = self.adjusts = np.arange(first.size + _LEFT_OUT) < first.size
        self._in_size = np.r_[self.adjusts[_CALIBRATED], False, True]
        self.equations = Equations(model, instrument)
        self._controls = np.concatenate([margin.totals for margin in margins])[:, None]
        totals = sums_by(self.groups, setting.weights, self.keeps.size)[:, None]
        weights, self._size = totals[_CALIBRATED], totals[self._in_size].sum()
        # With shares of an unknown population size, counts follow each replicate's own total.
        counts = np.array([[margin.of is None] for margin in margins for _ in margin.labels])
        self._shares = self._controls * counts * settings.keeps_its_total / self._size
        full = Incoming(totals, np.ones_like(totals))
        self._problem = Problem(self.equations, labels, weights, self._link(full), self._controls)
        left_out = sparse.csr_array((len(labels), _LEFT_OUT))
        entries = sparse.hstack([self.equations.entries, left_out])
        self.ledger = Ledger("control", labels, entries.tocsr(), self._problem.scales[:, 0])
        dropped = setting.carrying & setting.status.unanswered
        self._dropped, self._households = setting.weights[dropped].sum(), None
        if (
            clusters is not None
            and self._dropped
            and not _splits(settings, setting, among, dropped)
        ):
            self._households = grouped(clusters, among)

    def _link(self, incoming: Incoming) -> Link:
        """`weight_bounds` hold for each copy of a unit that a replicate factor stands for."""
        settings = self.settings
        if not settings.weight_bounds:
            return Link(settings.method, settings.bounds)
        assert incoming.copies is not None
        per_weight = quotient(incoming.copies[_CALIBRATED], incoming.weights[_CALIBRATED])
        low, high = settings.weight_bounds
        return Link(settings.method, settings.bounds, (low * per_weight, high * per_weight))

    def _growth(self, incoming: Incoming) -> Block:
        size = incoming.totals.sum(axis=0, where=self._in_size[:, None])
        return self._shares * (size - self._size)

    def fit(self, incoming: Incoming) -> Block:
        link, weights = self._link(incoming), incoming.weights[_CALIBRATED]
        if link.limits:
            low, high = link.bounds or (0, np.inf)
            stuck = (link.limits[0] > high) | (link.limits[1] < low) | (link.limits[1] == 0)
            assert incoming.copies is not None
            if (stuck := stuck & (incoming.copies[_CALIBRATED] > 0)).any():
                what = "some weights cannot be brought within `weight_bounds`"
                raise StepFailure(
                    int(stuck.any(axis=0).argmax()), what, ". Widen them, or `bounds`."
                )
        if not self.settings.keeps_its_total:
            return self._problem.solve(weights, link)
        return self._problem.solve(weights, link, self._problem.targets + self._growth(incoming))

    def apply(self, incoming: Incoming, parameters: Block) -> Block:
        factors = np.empty_like(incoming.weights)
        factors[-_LEFT_OUT:] = 0
        self.equations.factors(self._link(incoming), parameters, out=factors[_CALIBRATED])
        return factors

    def pullback(self, incoming: Incoming, parameters: Block, sums: Block) -> Pullback:
        """A calibrated unit gets g (z - x'B), and a unit left out gets 0.

        With `shares`, every unit whose weight they divide also gets the shares' mean of B.
        A weight held by `weight_bounds` does not depend on the incoming one, only on the copies.
        """
        link, factors = self._link(incoming), self.apply(incoming, parameters)
        slope = self._problem.coefficients(
            incoming.weights[_CALIBRATED], link, parameters, sums[_CALIBRATED]
        )
        fitted = self.ledger.entries.T @ slope
        through_size = self._in_size[:, None] * (self._shares.T @ slope)
        if not link.limits:
            return Pullback(through_size - factors * fitted, fitted=fitted)
        held = np.zeros(factors.shape, dtype=bool)
        held[_CALIBRATED] = (factors[_CALIBRATED] == link.limits[0]) | (
            factors[_CALIBRATED] == link.limits[1]
        )
        outgoing = factors * incoming.weights
        back = through_size - factors * np.where(held, quotient(sums, outgoing), fitted)
        return Pullback(back, held * (sums - outgoing * fitted), fitted)

    def selection(self, incoming: Incoming, parameters: Block) -> Selection | None:
        """Where it drops nonrespondents, it does the work of a class step.

        Its factors also correct for coverage and scale, so they are brought to stand for just as
        much weight as was dropped.
        """
        if not self._dropped:
            return None
        weights, factors = incoming.weights[:, 0], self.apply(incoming, parameters)[:, 0]
        scale = quotient(weights[self.adjusts].sum() + self._dropped, weights @ factors)
        odds = np.maximum(scale * factors - 1, 0)
        odds *= quotient(self._dropped, weights @ odds)
        counts = np.bincount(self.groups, minlength=self.keeps.size)
        if self.settings.method == "poststratify":
            # An overall control holds every unit too, but has the smaller inflation.
            members = self.ledger.entries
            lifted = scale_rows(members, inflations(members @ counts)).max(axis=0).toarray().ravel()
        else:
            fitted = self.equations.redundancy.independent.size
            lifted = np.full(counts.size, inflations(counts[self.adjusts].sum(), fitted))
        return Selection(False, 1 / (1 + odds), lifted, self._households)

    def findings(self, incoming: Incoming, parameters: Block) -> list[str]:
        ratio = float((self.apply(incoming, parameters) * incoming.weights).sum() / self._size)
        if 1 / _SURPRISING < ratio < _SURPRISING:
            return []
        return [
            f"Step '{self.name}' multiplies the sum of weights by {ratio:.3g}. If that is not "
            "meant, see whether the controls are in thousands, or are `shares`."
        ]

    def targets(self, incoming: Incoming) -> Block:
        return self._controls + self._growth(incoming)


def _splits(settings: CalibrateSettings, setting: Setting, among: Mask, dropped: Mask) -> bool:
    """Whether some cluster has both respondents and nonrespondents."""
    keys = [setting.units.categories(column).codes + 1 for column in settings.cluster]
    clusters = combine(
        [setting.design.psu, *keys] if setting.design.clustered else keys, among.size
    )
    return bool(np.isin(clusters[dropped], clusters[among]).any())


def _clusters(settings: CalibrateSettings, setting: Setting, among: Mask, q: Vector) -> Index:
    clusters = setting.clusters(settings.cluster, among)
    weights = setting.weights[among]
    unequal = ~np.isclose(weights, weights[representatives(clusters)][clusters], 1e-9, 0)
    for mixed, cause, remedy in (
        (
            varies_within(clusters, q),
            f"`scale` column '{settings.scale}'",
            "a scale of the cluster's",
        ),
        (
            unequal & bool(settings.weight_bounds),
            "the incoming weight",
            "`bounds`, not `weight_bounds`",
        ),
    ):
        if mixed.any():
            marked = among.copy()
            marked[among] = mixed
            raise SteelyardError(
                f"{setting.user}: {cause} differs within a cluster, at "
                f"{setting.units.name(marked)}, so its units cannot share one factor. "
                f"Use {remedy}."
            )
    return clusters


def calibrate(settings: CalibrateSettings, setting: Setting) -> Step:
    return Calibration(settings, setting)
