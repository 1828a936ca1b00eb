"""The designs of Lee, Dignam and Han (2014), Section 3."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpkit.datasets._observation import Seed, censor, hide_causes

# The probability of cause 1, each cause's rate and shape, and the limits of censoring. The paper prints
# the limits for configuration I alone; the others are solved for its 15% censored and 10% unknown.
_CONFIGURATIONS = {
    "I": (2 / 3, (1.0, 0.8), (1.0, 1.0), (0, 7.2)),
    "II": (2 / 3, (1.0, 1.2), (1.0, 1.0), (0, 6.3)),
    "III": (2 / 3, (1.0, 1.2), (0.5, 1.0), (0.8, 5.6)),
    "IV": (1 / 2, (0.8, 1.2), (1.0, 1.0), (0, 6.9)),
}


def simulate_lee(
    n: int,
    configuration: str = "I",
    *,
    missingness: Sequence[float] | None = (-0.1, -0.36),
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Simulate one sample with two causes, some unknown, and no covariates.

    Each incidence is ``p (1 - exp(-rate * t ** shape))``. Uniform censoring takes 15% of subjects.

    Parameters
    ----------
    n : int
        Number of subjects.
    configuration : {"I", "II", "III", "IV"}
        In I the incidence of cause 1 is ``2/3 (1 - exp(-t))``. It is the same in II, where only cause 2
        differs; it crosses that curve in III, and lies below it in IV.
    missingness : (float, float) or None
        The paper's η: coefficients of (1, time) in the log odds that a failure's cause is *unknown*.
        The default hides 40% of causes in configuration I. None hides none.
    random_state : int, Generator or None
        The seed. It gives the same subjects whatever ``missingness`` is.

    Returns
    -------
    DataFrame of shape (n, 2)
        ``time`` and ``event`` (0 censored, 1, 2, or missing).

    Examples
    --------
    >>> from cpkit.datasets import simulate_lee
    >>> df = simulate_lee(100_000, "IV")
    >>> print(f"{(df.event == 0).mean():.0%} are censored")
    15% are censored
    """
    if configuration not in _CONFIGURATIONS:
        raise ValueError(f"configuration must be one of {list(_CONFIGURATIONS)}, not {configuration!r}.")
    p, rates, shapes, limits = _CONFIGURATIONS[configuration]
    rng = np.random.default_rng(random_state)

    # Draw the cause, and then its Weibull time: t ** shape is exponential.
    is_cause_1 = rng.random(n) < p
    rate = np.where(is_cause_1, *rates)
    shape = np.where(is_cause_1, *shapes)
    failure = rng.exponential(1 / rate) ** (1 / shape)

    time, event = censor(failure, np.where(is_cause_1, 1, 2), rng.uniform(*limits, n))
    event = hide_causes(event, missingness, [time], rng, models_known=False)
    return pd.DataFrame({"time": time, "event": event})
