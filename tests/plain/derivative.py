import numpy as np

ROOTS = {}  # by the real part of the score at the start


def log_weight_derivative(estimator, weights):
    """Rows by outputs: the derivative in each row's log weight, by the complex step."""
    steps = 1e-30j * np.eye(len(weights))
    return np.array([estimator(weights * (1 + step)).imag * 1e30 for step in steps])


def sandwich(derivative, units=None, counts=None):
    """The covariance: rows add within units, and a frequency of w stands for w units."""
    if counts is not None:
        derivative = derivative / np.sqrt(counts)[:, None]
    if units is not None:
        derivative = np.array([derivative[units == unit].sum(axis=0) for unit in np.unique(units)])
    return derivative.T @ derivative


def newton(score_and_information, start):
    """A root, iterated until its imaginary part has settled too.

    A derivative solves the same real equations once for each row, so the search begins at any root found before.
    """
    problem = score_and_information(start)[0].real.tobytes()
    root, settled = ROOTS.get(problem, start), 0
    for _ in range(60):
        score, information = score_and_information(root)
        step = np.linalg.solve(information, score)
        root = root + step / max(1, np.abs(step).max(initial=0))
        settled += np.abs(step).max(initial=0) < 1e-9
        if settled == 2:
            ROOTS[problem] = root.real
            return root
    raise AssertionError("The plain estimator did not converge.")
