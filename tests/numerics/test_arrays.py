"""Operations on arrays."""

import numpy as np
from numpy.testing import assert_array_equal

from cpkit.numerics.arrays import as_floats


def test_shortest_decimals_are_numpys():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(size=3000) * 10.0 ** rng.integers(-9, 9, 3000), np.arange(999) / 10, np.nan, -np.inf]
    assert_array_equal(as_floats(np.float32(values)), np.float32(values).astype(str).astype(float))
