"""Calibration: w = d F(q x'λ), with λ chosen so that Σ w x equals the controls."""

import numpy as np
from scipy import sparse

from steelyard.errors import Problems, SteelyardError, counted
from steelyard.methods.arrays import (
    Block,
    Index,
    Mask,
    Sparse,
    Vector,
    combine,
    matrix,
    ranks,
    representatives,
    scale_rows,
    summing,
    sums_by,
    varies_within,
)
from steelyard.methods.calibration.links import Link
from steelyard.methods.calibration.problem import Problem
from steelyard.methods.calibration.solver import Equations
from steelyard.methods.calibration.unknowns import has_unknown, spread, unknown_units
from steelyard.methods.controls import Margin, check_agreement, match_margin, rows_of
from steelyard.methods.steps.step import Incoming, Ledger, Pullback, Setting, Step, grouped
from steelyard.methods.units import INELIGIBLE, RESPONDENT
from steelyard.schemas.steps import CalibrateSettings

MAX_CONTROLS = 10_000


class Calibration(Step):
    """Groups are the distinct rows of the model matrix; the last holds the units left out."""

    def __init__(self, settings: CalibrateSettings, setting: Setting) -> None:
        covered = [RESPONDENT, INELIGIBLE] if settings.controls_cover == "frame" else [RESPONDENT]
        among = setting.carrying & np.isin(setting.status, covered)
        if settings.spread_unknown:
            unknown = among & _unknown(settings, setting, settings.spread_unknown)
            among = among & ~unknown
            left_out = counted(int(unknown.sum()), "unit")
            self.notes = [f"{setting.user} left out {left_out} in '{settings.spread_unknown}'."]
        margins, values = _read_margins(settings, setting, among)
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
        first = representatives(rows)
        model = model_matrix(margins, values, np.flatnonzero(among)[first])
        instrument = scale_rows(model, q[first])
        if clusters is not None:
            # Units share the factor of their cluster's mean x. The equations keep each unit's
            # own x, so the controls are met even if incoming weights differ within a cluster.
            shares = np.bincount(rows) / np.bincount(clusters)[clusters[first]]
            instrument = (summing(clusters[first], weights=shares) @ instrument)[clusters[first]]
        self.name, self.settings, self.parameter_labels = setting.name, settings, labels
        self.groups = grouped(rows, among)
        self.keeps = self.adjusts = np.arange(first.size + 1) < first.size
        self.equations = Equations(model, instrument)
        self._controls = np.concatenate([margin.totals for margin in margins])[:, None]
        self._link = Link(settings.method, settings.bounds)
        weights = sums_by(rows, setting.weights[among])[:, None]
        self._problem = Problem(self.equations, labels, weights, self._link, self._controls)
        entries = sparse.hstack([self.equations.entries, sparse.csr_array((len(labels), 1))])
        self.ledger = Ledger("control", labels, entries.tocsr(), self._problem.scales[:, 0])

    def fit(self, incoming: Incoming) -> Block:
        return self._problem.solve(incoming.weights[:-1], self._link)

    def apply(self, incoming: Incoming, parameters: Block) -> Block:
        factors = np.zeros_like(incoming.weights)
        factors[:-1] = self._link.factors(self.equations.instrument @ parameters)
        return factors

    def pullback(self, incoming: Incoming, parameters: Block, sums: Block) -> Pullback:
        """A calibrated unit gets g (z - x'B), and a unit left out gets 0."""
        slope = self._problem.coefficients(incoming.weights[:-1], self._link, parameters, sums[:-1])
        return Pullback(-self.apply(incoming, parameters) * (self.ledger.entries.T @ slope))

    def targets(self, incoming: Incoming) -> Block:
        return np.repeat(self._controls, incoming.weights.shape[1], axis=1)


def _unknown(settings: CalibrateSettings, setting: Setting, label: str) -> Mask:
    blocks = settings.control_blocks()
    units = unknown_units(setting.units, [column for by, _ in blocks for column in by], label)
    rows = [row for block in blocks for row in rows_of(setting.controls, *block)]
    if not units.any() and not any(has_unknown(row, label) for row in rows):
        raise SteelyardError(
            f"{setting.user}: `spread_unknown` names '{label}', but no margin has that category, "
            "in the sample or in the controls."
        )
    return units


def _read_margins(
    settings: CalibrateSettings, setting: Setting, among: Mask
) -> tuple[list[Margin], dict[str, Vector]]:
    units, user = setting.units, setting.user
    problems, margins, values = Problems(), [], {}
    for by, of in settings.control_blocks():
        with problems.collect():
            rows = rows_of(setting.controls, by, of)
            if settings.spread_unknown:
                rows = spread(rows, settings.spread_unknown, user)
            margins.append(match_margin(units, among, rows, by, user))
        if of:
            with problems.collect():
                values[of] = units.complete_numbers(of, among, user)
    if settings.scale:
        with problems.collect():
            values[settings.scale] = units.positive_numbers(settings.scale, among, user)
    with problems.collect():
        check_agreement(margins, user)
    problems.refuse()
    return margins, values


def model_matrix(margins: list[Margin], values: dict[str, Vector], units: Index) -> Sparse:
    """The x of some units: an indicator for each count, and the value for each total."""
    blocks = [
        matrix(
            np.arange(units.size),
            margin.crossing.codes[units],
            values[margin.of][units] if margin.of else 1.0,
            (units.size, len(margin.crossing)),
        )
        for margin in margins
    ]
    return sparse.hstack(blocks, format="csr")


def _clusters(settings: CalibrateSettings, setting: Setting, among: Mask, q: Vector) -> Index:
    clusters = setting.clusters(settings.cluster, among)
    if (mixed := varies_within(clusters, q)).any():
        marked = among.copy()
        marked[among] = mixed
        raise SteelyardError(
            f"{setting.user}: `scale` column '{settings.scale}' differs within a "
            f"cluster, at {setting.units.name(marked)}, so its units cannot share "
            "one factor. Use a scale that belongs to the cluster."
        )
    return clusters
