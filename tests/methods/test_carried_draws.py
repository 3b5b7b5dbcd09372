"""A stratum's carried draws must be as likely as fresh ones, and change no more than they must."""

import numpy as np
import pytest
from scipy import stats

from steelyard.methods.replicates.carried_draws import Carrier, EarlierDraws
from steelyard.methods.sampling.strata import Strata

COUNT = 20_000


def one_stratum(size):
    return Strata(np.zeros(size, dtype=int), ["a"], [("a",)], np.full(1, np.inf), 1.0, "fail")


def carried(continued):
    times = np.random.default_rng(1).multinomial(4, np.full(5, 0.2), COUNT).astype(np.uint8)
    earlier = EarlierDraws("2026-02", (), one_stratum(5), times, np.array(continued))
    return times, Carrier(earlier, one_stratum(len(continued)), 1).times(0)


@pytest.mark.parametrize("continued", [[4, 0, 2], [1, -1, 0, 2, -1, 3, 4], [3, -1]])
def test_carried_draws_are_multinomial(continued):
    size, times = len(continued), carried(continued)[1]
    assert (times.sum(axis=1) == size - 1).all()
    outcomes, counts = np.unique(times.astype(int), axis=0, return_counts=True)
    due = COUNT * stats.multinomial.pmf(outcomes, size - 1, np.full(size, 1 / size))
    common = due > 20
    misfit = ((counts - due) ** 2 / due)[common].sum()
    assert stats.chi2.sf(misfit, common.sum()) > 0.001


def test_staying_psus_only_gain_or_only_lose_draws():
    before, after = carried([1, -1, 0, 2, -1, 3, 4])
    moves = after[:, [2, 0, 3, 5, 6]].astype(int) - before
    assert ((moves >= 0).all(axis=1) | (moves <= 0).all(axis=1)).all()


def test_a_replacement_inherits_the_draws_of_the_psu_that_left():
    before, after = carried([0, 1, -1, 3, 4])
    np.testing.assert_array_equal(after, before)
