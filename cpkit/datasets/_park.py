"""The design of Park, Bakoyannis, Zhang and Yiannoutsos (Biostatistics), Section 3."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from cpkit.datasets._observation import Seed, hide_causes

_MEAN_GAP = 1 / 3  # between visits, in years


def simulate_park(
    n: int,
    *,
    missingness: Sequence[float] | None = (0.6, 0.5, -0.5, 0.6, 0),
    study_end: float = 3.0,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Simulate two causes with proportional odds, seen only at visits, some causes unknown.

    The log odds ratios of (z1, z2) are (0.5, -0.3) for cause 1 and (-0.5, 0.3) for cause 2. The
    baseline odds are ``2/3 (1 - exp(-0.6 t))`` and ``3/2 (1 - exp(-0.5 t))``. Visits are a Poisson
    process with three a year.

    Parameters
    ----------
    n : int
        Number of subjects.
    missingness : sequence of 5 floats, or None
        Coefficients of (1, upper, z1, z2, a) in the log odds that a failure's cause is known. The
        default hides 30% of causes, and an intercept of -0.35 hides 50%. None hides none.
    study_end : float
        There are no visits after this time.
    random_state : int, Generator or None
        The seed. It gives the same subjects whatever ``missingness`` is.

    Returns
    -------
    DataFrame of shape (n, 6)
        ``lower`` and ``upper``, the visits around the failure (``upper`` is infinite if none saw it),
        ``event`` (0 censored, 1, 2, or missing), ``z1`` (binary), ``z2`` (normal) and the auxiliary
        ``a``: unit normal noise, plus 1 for cause 1. Fit with ``auxiliary="a"``; it is no covariate.

    Examples
    --------
    >>> from cpkit.datasets import simulate_park
    >>> list(simulate_park(400))
    ['lower', 'upper', 'event', 'z1', 'z2', 'a']
    """
    rng = np.random.default_rng(random_state)
    z1 = rng.binomial(1, 0.4, n)
    z2 = rng.standard_normal(n)

    # The two causes' final odds are reciprocal, so their probabilities sum to 1.
    log_odds = np.log(2 / 3) + 0.5 * z1 - 0.3 * z2
    is_cause_1 = rng.random(n) < expit(log_odds)
    final_odds = np.exp(np.where(is_cause_1, log_odds, -log_odds))

    # The odds by time t are final_odds·{1 − exp(−rate·t)}. Solve for where the incidence is u times its final value.
    u = rng.random(n)
    rate = np.where(is_cause_1, 0.6, 0.5)
    failure = -np.log1p(-u / (1 + final_odds * (1 - u))) / rate

    # A Poisson process has exponential gaps on both sides of any time, so two draws replace the visits.
    lower = np.maximum(np.minimum(failure, study_end) - rng.exponential(_MEAN_GAP, n), 0)
    next_visit = failure + rng.exponential(_MEAN_GAP, n)
    seen = next_visit <= study_end
    upper = np.where(seen, next_visit, np.inf)

    auxiliary = is_cause_1 + rng.standard_normal(n)
    event = seen * np.where(is_cause_1, 1, 2)
    event = hide_causes(event, missingness, [next_visit, z1, z2, auxiliary], rng)
    return pd.DataFrame({"lower": lower, "upper": upper, "event": event, "z1": z1, "z2": z2, "a": auxiliary})
