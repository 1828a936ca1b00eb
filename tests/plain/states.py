"""Several states, by loops over the times, for weights that may be complex."""

import numpy as np
from scipy.linalg import expm

from tests.plain.derivative import newton
from tests.plain.first_stage import class_probabilities

STATES = ["care", "lost", "aids", "other"]


def shares_of_states(df, design, weights):
    """Each row's share in entering each state. An unknown move gets none of one that is never seen from its state."""
    shares = np.array([df.event.eq(state).fillna(False) for state in STATES], dtype=float).T.astype(weights.dtype)
    unknown = df.event.isna().to_numpy()
    if unknown.any():
        seen = np.array([shares[(df.state == state).to_numpy(), 2:].any(axis=0) for state in df.state])
        chances = class_probabilities(design, shares[:, 2:].real, weights) * seen
        shares[unknown, 2:] = (chances / chances.sum(axis=1, keepdims=True))[unknown]
    return shares


def _steps(df, in_state, mass, ties):
    """For each step of each time of a move: the time, the step's mass, and who is at risk, less Efron's part."""
    start, stop = df.start.to_numpy(), df.stop.to_numpy()
    moving = in_state & (mass.real != 0)
    for time in np.unique(stop[moving]):
        at_risk = in_state & (start < time) & (time <= stop)
        tied = moving & (stop == time)
        count = tied.sum() if ties == "efron" else 1
        for step in range(count):
            yield time, mass[tied].sum() / count, at_risk, tied * step / count


def move_model(df, origin, share, X, weights, ties):
    """One move's coefficients, and the jumps of its baseline hazard by time."""
    in_state = (df.state == origin).to_numpy()
    mass = weights * share * in_state
    steps = list(_steps(df, in_state, mass, ties))
    masses = np.array([each[1] for each in steps])
    present = np.array([at_risk - removed * share for _, _, at_risk, removed in steps]) * weights

    def equations(coefficients):
        risks = present * np.exp(X @ coefficients)
        risks = risks / risks.sum(axis=1, keepdims=True)
        means = risks @ X
        return mass @ X - masses @ means, (X.T * (masses @ risks)) @ X - (means.T * masses) @ means

    coefficients = newton(equations, np.zeros(X.shape[1], weights.dtype))
    jumps = {}
    for (time, *_), jump in zip(steps, masses / (present @ np.exp(X @ coefficients))):
        jumps[time] = jumps.get(time, 0) + jump
    return coefficients, jumps


def state_model(df, design, weights, times, *, X=None, z0=None, ties="breslow", start=0.0, state=None, rows=True):
    """The coefficients of every move, and then the probabilities of the states at some times, as one vector.

    Without `X` it is the Aalen–Johansen estimate among the `rows`, and from a `state` among those then in it.
    """
    shares = shares_of_states(df, design, weights)
    present = ((df.start <= start) & (start < df.stop)).to_numpy()
    if X is None and state is not None:
        rows = rows & df.id.isin(df.id[present & (df.state == state)]).to_numpy()
    weights = weights * rows
    initial = np.array([weights @ (present & (df.state == each).to_numpy()) for each in STATES])
    initial = initial / initial.sum() if state is None else np.eye(4)[STATES.index(state)]

    coefficients = []
    increments = {}
    for origin, target in np.argwhere(1 - np.eye(2, 4)):
        if (weights * shares[:, target])[(df.state == STATES[origin]).to_numpy()].any():
            own_X = np.empty((len(df), 0)) if X is None else X
            own, jumps = move_model(df, STATES[origin], shares[:, target], own_X, weights, ties)
            coefficients += list(own)
            for time, jump in jumps.items():
                increment = increments.setdefault(time, np.zeros((4, 4), weights.dtype))
                increment[origin, [origin, target]] += np.array([-1, 1]) * jump * (1 if X is None else np.exp(z0 @ own))

    path = {start: initial}
    for time in sorted(time for time in increments if time > start):
        path[time] = path[max(path)] @ (np.eye(4) + increments[time] if X is None else expm(increments[time]))
    found = np.array([path[max(time for time in path if time <= wanted)] for wanted in times])
    return np.r_[coefficients, found.T.ravel()]
