"""The design of Bakoyannis, Zhang and Yiannoutsos (2020), Section 4."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpkit.datasets._observation import Seed, censor, hide_causes

_WEIBULL_SHAPES = {2: 0.5, 3: 2.0, 4: 0.1}


def simulate_bakoyannis(
    n: int,
    scenario: int = 1,
    *,
    missingness: Sequence[float] | None = (-0.2, 1, -1, 1),
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Simulate two causes with proportional cause-specific hazards, some causes unknown.

    Cause 1 has hazard ``exp(-0.5 z1)``. Cause 2 has log hazard ratio -0.5 for ``z2``. Censoring is
    exponential with rate 0.4, and follow-up ends at time 2.

    Parameters
    ----------
    n : int
        Number of subjects.
    scenario : {1, 2, 3, 4}
        The baseline hazard of cause 2: ``exp(0.2 t - 0.5)`` in scenario 1, and Weibull with scale 2
        and shape 0.5, 2 and 0.1 in the others. The log odds of the cause are linear in time in
        scenario 1, and in log time in the others.
    missingness : sequence of 4 floats, or None
        Coefficients of (1, time, z1, z2) in the log odds that a failure's cause is known. The paper's
        intercepts 0.7, -0.2 and -0.8 hide 25%, 44% and 56% of causes in scenario 1. None hides none.
    random_state : int, Generator or None
        The seed. It gives the same subjects whatever ``missingness`` is.

    Returns
    -------
    DataFrame of shape (n, 4)
        ``time``, ``event`` (0 censored, 1, 2, or missing), ``z1`` (uniform) and ``z2`` (binary).

    Examples
    --------
    >>> from cpkit.datasets import simulate_bakoyannis
    >>> df = simulate_bakoyannis(100_000)
    >>> print(f"{df.event[df.event != 0].isna().mean():.1f} of causes are unknown")
    0.4 of causes are unknown
    """
    if scenario not in (1, *_WEIBULL_SHAPES):
        raise ValueError(f"scenario must be 1, 2, 3 or 4, not {scenario!r}.")
    rng = np.random.default_rng(random_state)
    z1 = rng.random(n)
    z2 = rng.integers(2, size=n)

    # Each latent time is where its baseline cumulative hazard reaches an exponential draw. That of cause 1 is t.
    time_1 = rng.exponential(np.exp(0.5 * z1))
    cumulative_hazard = rng.exponential(np.exp(0.5 * z2))
    if scenario == 1:  # exp(−0.5)·{exp(0.2·t) − 1} / 0.2
        time_2 = np.log1p(0.2 * np.exp(0.5) * cumulative_hazard) / 0.2
    else:  # (t / 2) ** shape
        time_2 = 2 * cumulative_hazard ** (1 / _WEIBULL_SHAPES[scenario])

    censoring = np.minimum(rng.exponential(1 / 0.4, n), 2)
    time, event = censor(np.minimum(time_1, time_2), np.where(time_1 <= time_2, 1, 2), censoring)
    event = hide_causes(event, missingness, [time, z1, z2], rng)
    return pd.DataFrame({"time": time, "event": event, "z1": z1, "z2": z2})
