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
        sample = pd.DataFrame(rows, columns=["h", "p", "k"])
        size = np.array(self.sizes)[sample.h]
        sample = sample.assign(
            id=sample.index, half=(sample.h + sample.p) % 2, M=self.within, f=0.0
        )
        sample["w"] = np.array(self.weights or [100.0] * len(self.sizes))[sample.h]
        if self.frames:
            sample["N"] = np.array(self.frames)[sample.h]
            sample["f"] = size / sample.N
            sample["w"] = self.within / 2 / sample.f
        return sample.assign(region=sample.h % 2, third=(np.minimum(sample.p, 2) + sample.h) % 3)

    def design(self):
        frame = {"frame_size": "N"} if self.frames else {}
        return {"id": "id", "strata": "h", "psu": "p", "weight": "w"} | frame | self.keys

    def true_variance(self, sample, coefficients):
        """The mean squared error of Σ coefficient × y, about the population's own value."""
        unsampled = 1 - 1 / sample.w if self.frames else 1
        by_psu = pd.DataFrame({"a": coefficients, "f": sample.f}).groupby([sample.h, sample.p])
        between = (by_psu.a.sum() ** 2 * (1 - by_psu.f.first())).sum()
        return BETWEEN**2 * between + WITHIN**2 * (coefficients**2 * unsampled).sum()


def outcomes(sample, columns=None):
    """By default the exact columns; otherwise so many that are drawn at random."""
    psu = sample.groupby(["h", "p"]).ngroup().to_numpy()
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
    return found.assign(kind=found.name.str.partition(":")[0], squared=found.se**2)
