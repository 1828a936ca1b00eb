"""Operations on arrays."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cpkit.numerics import arrays
from cpkit.numerics.arrays import as_floats


def test_shortest_decimals_are_numpys():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(size=3000) * 10.0 ** rng.integers(-9, 9, 3000), np.arange(999) / 10, np.nan, -np.inf]
    assert_array_equal(as_floats(np.float32(values)), np.float32(values).astype(str).astype(float))


@pytest.mark.parametrize("spread", [1e-13, 1.0, 1e300])
def test_in_order_sorts_values_that_are_negative_tied_or_apart_only_in_their_last_bits(spread):
    rng = np.random.default_rng(0)
    values = np.r_[1 + spread * rng.normal(size=500), rng.integers(-2, 3, 100), -0.0, np.inf]
    for guess in None, rng.permutation(len(values)), np.argsort(values):
        order, ordered = arrays.in_order(values, guess)
        assert np.array_equal(np.sort(order), np.arange(len(values)))
        assert np.array_equal(ordered, np.sort(values)) and np.array_equal(ordered, values[order])


@pytest.mark.parametrize("n", [1, 2, 7, 100, 6000])
def test_the_lower_median_is_exact_even_if_the_few_values_mislead(n):
    rng = np.random.default_rng(n)
    for values in rng.normal(size=n), rng.integers(2, size=n) * 1.0, np.arange(n) % 5 + rng.random(n):
        assert arrays.lower_median(values) == np.sort(values)[(n - 1) // 2]
