"""Awkward designs, and outcomes from a model under which every variance is known.

An outcome is 50, plus its PSU's effect, plus its own noise. The columns of outcomes are made to
have exactly the model's means and covariances. A variance estimate is a quadratic in the outcomes,
so its mean over the columns is its expectation, with no simulation error.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import steelyard

LEVEL, BETWEEN, WITHIN = 50, 3, 4
"""The mean, and the standard deviations of the PSUs' effects and of the noise."""


def standard_columns(rows, seed=1):
    """Rows by rows + 1 columns, with means of exactly 0 and the identity for their covariance."""
    random = np.random.default_rng(seed).normal(size=(rows + 1, rows))
    basis = np.linalg.qr(np.column_stack([np.ones(rows + 1), random]))[0]
    return basis[:, 1:].T * np.sqrt(rows + 1)


@dataclass
class Plan:
    """Strata of `sizes` PSUs, of `frames` if that is known, with two units of `within` in each."""

    sizes: list
    frames: list | None = None
    within: int = 2
    weights: list | None = None
    keys: dict = field(default_factory=dict)

    def sample(self):
        rows = [(h, p, k) for h, size in enumerate(self.sizes) for p in range(size) for k in (0, 1)]
        h, p, k = np.transpose(rows)
        sample = {"h": h, "p": p, "k": k, "id": np.arange(h.size), "M": self.within, "f": 0.0}
        sample |= {"half": (h + p) % 2, "third": (np.minimum(p, 2) + h) % 3, "region": h % 2}
        sample["w"] = np.array(self.weights or [100.0] * len(self.sizes))[h]
        if self.frames:
            sample["N"] = np.array(self.frames)[h]
            sample["f"] = np.array(self.sizes)[h] / sample["N"]
            sample["w"] = self.within / 2 / sample["f"]
        return pd.DataFrame(sample)

    def design(self):
        frame = {"frame_size": "N"} if self.frames else {}
        return {"id": "id", "strata": "h", "psu": "p", "weight": "w"} | frame | self.keys

    def true_variance(self, sample, coefficients):
        """The mean squared error of Σ coefficient × y, about the population's own value."""
        unsampled = 1 - 1 / sample.w.to_numpy() if self.frames else 1
        coefficients, psu = np.asarray(coefficients), psu_numbers(sample)
        fractions = np.bincount(psu, sample.f) / np.bincount(psu)
        between = np.bincount(psu, coefficients) ** 2 @ (1 - fractions)
        return BETWEEN**2 * between + WITHIN**2 * (coefficients**2 * unsampled).sum()


def psu_numbers(sample):
    strata, psus = sample.h.to_numpy(), sample.p.to_numpy()
    return np.unique(strata * (psus.max() + 1) + psus, return_inverse=True)[1]


def outcomes(sample, columns=None):
    """By default the exact columns; otherwise so many that are drawn at random."""
    psu = psu_numbers(sample)
    rows = psu.max() + 1 + len(sample)
    random = np.random.default_rng(1)
    noise = random.normal(size=(rows, columns)) if columns else standard_columns(rows)
    return LEVEL + BETWEEN * noise[psu] + WITHIN * noise[psu.max() + 1 :]


def estimate_all(sample, values, requests, controls=None, source=None, **recipe):
    """Each request for each column of `values`. The rows of one request share its `kind`.

    `source` has the settings of the `controls`.
    """
    columns = pd.DataFrame(values, index=sample.index).add_prefix("y")
    estimates = [
        {"name": f"{kind}:{column}", request["of"]: column}
        | {key: value for key, value in request.items() if key != "of"}
        for kind, request in requests.items()
        for column in columns
    ]
    found = steelyard.weigh(
        recipe | {"estimates": estimates, "controls": source},
        sample=sample.join(columns),
        controls=controls,
    ).estimates
    kinds = [name.partition(":")[0] for name in found.name.tolist()]
    return found.assign(kind=kinds, squared=found.se**2)
