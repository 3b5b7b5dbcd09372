"""Multiplying by a column, as for selection within the household."""

import numpy as np
from scipy import sparse

from steelyard.methods.arrays import Block
from steelyard.methods.engine.step import Incoming, Ledger, Pullback, Setting, Step, grouped
from steelyard.schemas.steps import MultiplySettings


class Multiplication(Step):
    """w = d × the column.

    Groups are the column's distinct values. An ineligible unit with none keeps its weight.
    """

    def __init__(self, settings: MultiplySettings, setting: Setting) -> None:
        blank = np.isnan(setting.units.numbers(settings.column))
        among = setting.carrying & ~(blank & setting.status.ineligible)
        values = setting.units.positive_numbers(settings.column, among, setting.user)
        distinct, rows = np.unique(values[among], return_inverse=True)
        self.name, self.groups, self.parameter_labels = setting.name, grouped(rows, among), []
        self._factors = np.r_[distinct, 1.0][:, None]
        self.keeps = np.ones(distinct.size + 1, dtype=bool)
        self.adjusts = np.arange(distinct.size + 1) < distinct.size
        entries = sparse.csr_array(self.adjusts[None, :], dtype=float)
        scale = np.array([np.abs(setting.weights) @ values])
        self.ledger = Ledger("control", [f"weight times {settings.column}"], entries, scale)

    def fit(self, incoming: Incoming) -> Block:
        return np.zeros((0, incoming.weights.shape[1]))

    def apply(self, incoming: Incoming, parameters: Block) -> Block:
        return np.repeat(self._factors, incoming.weights.shape[1], axis=1)

    def pullback(self, incoming: Incoming, parameters: Block, sums: Block) -> Pullback:
        return Pullback(np.zeros_like(sums))

    def targets(self, incoming: Incoming) -> Block:
        return np.asarray(self.ledger.entries @ (self._factors * incoming.weights))


def multiply(settings: MultiplySettings, setting: Setting) -> Step:
    return Multiplication(settings, setting)
