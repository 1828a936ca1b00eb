"""The recursion for a vector, against the same recursion on the whole table of rows by times."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpkit.core import CountingProcess, InfluenceFunction, Martingale, WeightedRiskSet, recurse_vector
from cpkit.core.terms import Stream
from cpkit.numerics.products import levels


def transition_matrices(generator, n_times, speed, singular):
    """Random steps among three states, of which the part `singular` empty a state."""
    keep = np.eye(3) * (1 - speed) + speed * generator.dirichlet(np.ones(3), (n_times, 3))
    for time in np.flatnonzero(generator.random(n_times) < singular):
        state = generator.integers(3)
        keep[time] = np.eye(3)
        keep[time, state] = np.eye(3)[state - 1]
    return keep


def some_parts(generator):
    """Jumps with late entry in clusters, a running sum of them, and a static term."""
    entry = generator.random(60)
    durations = entry + generator.exponential(size=60)
    process = CountingProcess(durations, generator.random(60) < 0.8, entry=entry, clusters=np.arange(60) // 3)
    hazard = Martingale(WeightedRiskSet(process)).cumulative_hazard()[1]
    static = process.influence(generator.normal(size=(60, 2)))
    return [hazard, hazard.accumulate(0.1), hazard + static.chain(generator.random((hazard.size, 2)), hazard.times)]


def by_table(parts, keep, directions):
    steps = np.diff([part.to_array() for part in parts], prepend=0.0)
    tables = [np.zeros((steps.shape[1], 3))]
    for time, kept in enumerate(keep):
        tables.append(tables[-1] @ kept + steps[:, :, time].T @ directions[:, time])
    return np.transpose(tables[1:])


@pytest.mark.parametrize(("speed", "singular"), [(0.01, 0.0), (0.02, 0.1), (0.9, 0.0), (0.5, 0.5), (0.0, 1.0)])
def test_it_solves_the_recursion(speed, singular):
    generator = np.random.default_rng(0)
    parts = some_parts(generator)
    keep = transition_matrices(generator, parts[0].size, speed, singular)
    directions = generator.normal(size=(3, len(keep), 3))
    for found, expected in zip(recurse_vector(parts, keep, directions), by_table(parts, keep, directions)):
        assert_allclose(found.to_array(), expected, atol=1e-10)
        assert_allclose(found.variance(), (expected.reshape(20, 3, -1).sum(axis=1) ** 2).sum(axis=0), atol=1e-8)


def test_one_state_is_the_scalar_recursion():
    generator = np.random.default_rng(1)
    part = some_parts(generator)[2]
    keep = generator.random(part.size) * (generator.random(part.size) < 0.9)
    (found,) = recurse_vector([part], keep[:, None, None])
    assert_allclose(found.to_array(), part.recurse(keep).to_array(), atol=1e-10)


def test_a_stream_gives_the_same_and_can_be_stored():
    generator = np.random.default_rng(2)
    process = CountingProcess([1, 2, 3, 4, 5], [True] * 5, entry=[0, 0, 0, 2.5, 3.5])
    hazard = Martingale(WeightedRiskSet(process), risks=[1, 1, 1, 1, 1e7]).cumulative_hazard()[1]
    assert any(isinstance(term, Stream) for term in hazard._terms)
    keep = transition_matrices(generator, 5, 0.3, 0.2)
    parts = [hazard, -hazard, hazard * 2]
    found = pickle.loads(pickle.dumps(recurse_vector(parts, keep)))
    expected = by_table(parts, keep, np.repeat(np.eye(3)[:, None], 5, axis=1))
    assert_allclose([each.to_array() for each in found], expected, atol=1e-12)


def test_the_levels_are_few_even_if_every_step_is_singular():
    keep = transition_matrices(np.random.default_rng(3), 1000, 0.0, 1.0)
    assert len(list(levels(keep))) == 10


def test_parts_that_do_not_fit_are_refused():
    part = some_parts(np.random.default_rng(4))[0]
    other = some_parts(np.random.default_rng(4))[0]
    keep = np.ones((part.size, 2, 2)) / 2
    with pytest.raises(ValueError, match="different fits"):
        recurse_vector([part, other], keep)
    with pytest.raises(ValueError, match="same times"):
        recurse_vector([part, InfluenceFunction([], 2)], keep)
    with pytest.raises(ValueError, match="keep must be finite"):
        recurse_vector([part], keep)
    with pytest.raises(ValueError, match="directions must have"):
        recurse_vector([part], keep, np.ones((3, 2)))
