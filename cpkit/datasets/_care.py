"""Patients who leave care, come back, and die of one of two causes."""

import numpy as np
import pandas as pd

from cpkit.datasets._observation import Seed

_STATES = np.array(["care", "lost", "aids", "other", "censored", None], dtype=object)
_CENSORED, _UNKNOWN = 4, 5

# From care and from lost (down): the hazards of the other state, of aids and of other death (across).
_RATES = np.array([[0.5, 0.1, 0.1], [0.6, 0.3, 0.15]])
_EFFECTS_OF_X = np.array([[0.0, 0.5, 0.0], [0.0, 0.5, 0.0]])
_EFFECTS_OF_ARM = np.array([[-0.5, 0.0, 0.0], [0.3, 0.0, 0.0]])


def simulate_care(n: int, *, unknown: float = 0.4, frailty: float = 0.0, random_state: Seed = 0) -> pd.DataFrame:
    """Simulate patients who leave care and come back, until they die of a cause that may be unknown.

    Everyone starts in care. Censoring is uniform between 1 and 6. The hazards are constant:

    ======  ====================  ===================  ================  =====
    From    To care               To lost              To aids           Other
    ======  ====================  ===================  ================  =====
    care                          0.5 exp(-0.5 arm)    0.1 exp(0.5 x)    0.1
    lost    0.6 exp(0.3 arm)                           0.3 exp(0.5 x)    0.15
    ======  ====================  ===================  ================  =====

    Parameters
    ----------
    n : int
        Number of subjects.
    unknown : float
        About this part of the deaths have an unknown cause: a quarter less of those in care, and a quarter more of
        the others.
    frailty : float
        The variance of a hidden gamma factor, which multiplies a subject's hazard of leaving care. With one, the
        past says something of the future, so the process is not Markov.
    random_state : int, Generator or None
        The seed. It gives the same stays whatever ``unknown`` is.

    Returns
    -------
    DataFrame with one row a stay
        ``id``, ``start``, ``stop``, ``state``, ``event`` (the state entered, "censored", or missing), ``x`` (normal)
        and ``arm`` (binary).

    Examples
    --------
    >>> from cpkit.datasets import simulate_care
    >>> df = simulate_care(10_000)
    >>> print(f"{df.event.isna().sum() / (~df.event.isin(['care', 'lost', 'censored'])).sum():.1f} are unknown")
    0.4 are unknown
    """
    if not 0 <= unknown < 0.8 or frailty < 0:
        raise ValueError("unknown must be at least 0 and below 0.8, and frailty must not be negative.")
    rng = np.random.default_rng(random_state)
    x = rng.normal(size=n)
    arm = rng.integers(2, size=n)
    ends = rng.uniform(1, 6, n)
    factors = rng.gamma(1 / frailty, frailty, n) if frailty else np.ones(n)

    # Each round draws the next stay of all who are still followed. They are all in care, or all lost, in turn.
    ids = np.arange(n)
    starts = np.zeros(n)
    rounds: list[pd.DataFrame] = []
    while len(ids):
        state = len(rounds) % 2
        rates = _RATES[state] * np.exp(
            np.outer(x[ids], _EFFECTS_OF_X[state]) + np.outer(arm[ids], _EFFECTS_OF_ARM[state])
        )
        if state == 0:
            rates[:, 0] *= np.maximum(factors[ids], 1e-100)
        waits = rng.exponential(1 / rates)
        stops = np.minimum(starts + waits.min(axis=1), ends[ids])
        events = np.where(stops < ends[ids], np.array([1 - state, 2, 3])[waits.argmin(axis=1)], _CENSORED)

        is_hidden = np.isin(events, [2, 3]) & (rng.random(len(ids)) < unknown * (0.75 + 0.5 * state))
        columns = {"id": ids, "start": starts, "stop": stops, "state": _STATES[state]}
        rounds.append(pd.DataFrame(columns).assign(event=_STATES[np.where(is_hidden, _UNKNOWN, events)]))
        starts = stops[events < 2]
        ids = ids[events < 2]

    stays = pd.concat(rounds).sort_values("id", kind="stable", ignore_index=True)
    return stays.assign(x=x[stays["id"]], arm=arm[stays["id"]])
