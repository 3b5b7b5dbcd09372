"""Each way of sampling gives every unit the probability that its weight claims."""

import numpy as np
import pytest

from steelyard.studies.sampling import Population

SIZES = [2, 5, 3, 4, 6, 4]
CLUSTER = np.random.default_rng(0).permutation(np.repeat(np.arange(6), SIZES))
POPULATION = Population(CLUSTER, np.array([1, 0, 1, 0, 0, 1]), {"unit": np.arange(CLUSTER.size)})


@pytest.mark.parametrize("by_size", [False, True])
@pytest.mark.parametrize(("replacing", "at_rate"), [(True, False), (False, False), (False, True)])
def test_every_units_expected_weight_is_one(by_size, replacing, at_rate):
    random, weights, samples = np.random.default_rng(1), np.zeros(CLUSTER.size), 2000
    for _ in range(samples):
        if replacing:
            clusters = POPULATION.with_replacement(random, [2, 3], by_size)
        else:
            clusters = POPULATION.without_replacement(random, 3, by_size)
            assert np.unique(clusters.chosen).size == 3
        if at_rate:
            drawn = POPULATION.take_at_rate(random, clusters, 0.6)
        else:
            drawn = POPULATION.take(random, clusters, 3)
        weights += np.bincount(drawn["unit"], drawn["base_weight"], CLUSTER.size)
    np.testing.assert_allclose(weights / samples, 1, atol=0.2)
    assert weights.mean() / samples == pytest.approx(1, abs=0.03)
