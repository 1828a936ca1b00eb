"""Shares of causes that are partly known or misrecorded, by the EM algorithm and then Newton's method."""

import numpy as np


def shares(design, chances, weights, offsets=0.0):
    """`chances` is rows by causes: that of the row's record under each cause, and all zero if it is censored."""
    size, others = design.shape[1], chances.shape[1] - 1
    failed = chances.real.any(axis=1)
    chances, weights = np.where(failed[:, None], chances, 1), weights * failed

    def given(coefficients, factors):
        odds = factors * np.exp(np.column_stack([np.zeros(len(design)), design @ coefficients.reshape(others, size).T]))
        return odds / odds.sum(axis=1, keepdims=True)

    def information(p):
        blocks = [[p[:, j] * ((j == k) - p[:, k]) for k in range(others)] for j in range(others)]
        return np.block([[(design.T * weights * block) @ design for block in row] for row in blocks])

    root, settled = np.zeros(others * size, dtype=complex), 0
    for iteration in range(200):
        prior, posterior = given(root, 1.0)[:, 1:], given(root, chances)[:, 1:]
        score = ((weights * (posterior - prior).T) @ design).ravel()
        step = np.linalg.solve(information(prior) - (iteration > 10) * information(posterior), score)
        root, settled = root + step, settled + (iteration > 10 and np.abs(step).max() < 1e-9)
        if settled == 2:
            return given(root, chances * np.exp(offsets)) * failed[:, None]
    raise AssertionError("The plain estimator did not converge.")
