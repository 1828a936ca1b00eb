"""The checked factorisation of tables of low rank."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cpkit.numerics.low_rank import HighRank, LowRank, compressed, exponential_pieces, factorise, places


def rebuilt(patterns, slopes):
    table = np.zeros((len(patterns), len(slopes)))
    for rows, mixtures, chosen in exponential_pieces(patterns, slopes, 2000):
        table[rows] = mixtures @ np.exp(patterns[chosen] @ slopes.T)
    return table


@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of profiles far from the data
@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 900), st.integers(1, 700), st.integers(1, 2), st.floats(0, 1), st.booleans())
def test_every_entry_of_an_exponential_table_is_right(n_rows, n_times, n_terms, strength, skewed):
    rng = np.random.default_rng(n_rows)
    patterns, times = rng.normal(size=(n_rows, n_terms)), np.sort(rng.exponential(size=n_times))
    patterns = np.exp(patterns) if skewed else patterns
    slopes = strength * np.column_stack([np.log(times), times])[:, :n_terms]
    assert_allclose(rebuilt(patterns, slopes), np.exp(patterns @ slopes.T), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of profiles far from the data
def test_one_odd_row_in_one_odd_slot_is_found():
    patterns = np.column_stack([np.random.default_rng(0).normal(size=3000), np.arange(3000) == 1234])
    slopes = np.column_stack([np.linspace(0, 0.5, 2000), np.arange(2000) == 777])
    assert_allclose(rebuilt(patterns, slopes), np.exp(patterns @ slopes.T), rtol=1e-7)


@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of profiles far from the data
def test_the_check_finds_what_the_keys_do_not_tell():
    risks, hazard = np.geomspace(0.1, 10, 3000), np.linspace(0, 1, 2000)
    table = np.exp(-np.outer(risks, hazard))
    table[1234] = np.cos(9 * hazard)
    table[:, 777] = np.sin(risks)
    found, chosen = factorise(lambda rows, columns: table[rows][:, columns], risks[:, None], places(2000), 1e-9)
    assert_allclose(found.left @ found.right.T, table, atol=1e-8)
    assert len(chosen) < 25


@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")  # of profiles far from the data
def test_a_table_of_high_rank_is_refused():
    noise = LowRank(*np.random.default_rng(0).normal(size=(2, 500, 80)))
    assert len(factorise(noise.entries, places(500), places(500), 1e-9)[1]) == 80
    with pytest.raises(HighRank):
        factorise(noise.entries, places(500), places(500), 1e-9, max_rank=60)


def test_a_held_table_is_right_in_a_column_that_the_first_sample_misses():
    table = np.exp(-np.outer(np.geomspace(0.1, 10, 80), np.linspace(0, 1, 200)))
    table[::2, 101] += 0.01
    left, right = compressed(table, 1e-6)
    assert left.shape[1] < 20
    assert np.abs(left @ right.T - table).max() < 1e-6
