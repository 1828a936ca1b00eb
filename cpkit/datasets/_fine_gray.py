"""The designs of Fine and Gray (1999), Section 6."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpkit.datasets._observation import Seed, censor, hide_causes

# By table: the baseline probability of cause 1, and the coefficients of each cause.
_DESIGNS = {
    1: (0.3, (0.5, 0.5), (-0.5, 0.5)),
    2: (0.6, (1.0, -1.0), (1.0, 1.0)),
    3: (0.5, (0.0,), (1.0,)),
}


def simulate_fine_gray(
    n: int,
    table: int = 1,
    *,
    coefficients: Sequence[float] | None = None,
    censoring: tuple[float, float] | None = (0.5, 1),
    censoring_time: bool = False,
    missingness: Sequence[float] | None = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Simulate two causes, the first with proportional subdistribution hazards.

    The incidence of cause 1 is ``1 - (1 - p (1 - exp(-t))) ** exp(z @ coefficients)``. Everyone else
    fails from cause 2 at an exponential time, so cause 2 does not follow the Fine–Gray model.

    Parameters
    ----------
    n : int
        Number of subjects.
    table : {1, 2, 3}
        The paper's table. 1: two normal covariates, p = 0.3 and coefficients (0.5, 0.5).
        2: two binary covariates, p = 0.6 and (1, -1). 3: one binary covariate, p = 0.5 and (0,).
    coefficients : sequence of floats, optional
        Replaces the table's coefficients for cause 1.
    censoring : (float, float) or None
        Limits of the uniform censoring time. The default censors 46% in table 1. None censors nobody.
    censoring_time : bool
        Add everyone's potential censoring time as a column: censoring-complete data.
    missingness : sequence of floats, optional
        Coefficients of (1, time, z1, ...) in the log odds that a failure's cause is known. By default
        all are known, as in the paper.
    random_state : int, Generator or None
        The seed. It gives the same subjects whatever ``missingness`` is.

    Returns
    -------
    DataFrame with n rows
        ``time``, ``event`` (0 censored, 1, 2, or missing), ``z1``, ``z2`` (not in table 3) and, on
        request, ``censoring_time``.

    Examples
    --------
    >>> from cpkit.datasets import simulate_fine_gray
    >>> list(simulate_fine_gray(200, table=3, censoring=(1, 2), censoring_time=True))
    ['time', 'event', 'z1', 'censoring_time']
    """
    if table not in _DESIGNS:
        raise ValueError(f"table must be 1, 2 or 3, not {table!r}.")
    p, default, competing = _DESIGNS[table]
    coefficients = default if coefficients is None else coefficients
    if len(coefficients) != len(default):
        raise ValueError(f"Table {table} needs {len(default)} coefficients; got {coefficients}.")

    rng = np.random.default_rng(random_state)
    shape = (len(default), n)
    z = rng.standard_normal(shape) if table == 1 else rng.integers(2, size=shape)

    # Draw the baseline incidence p·{1 − exp(−t)} of cause 1, and solve for t. A draw above p fails from cause 2.
    baseline = -np.expm1(-rng.exponential(np.exp(-np.dot(coefficients, z))))
    is_cause_1 = baseline < p
    failure = rng.exponential(np.exp(-np.dot(competing, z)))
    failure[is_cause_1] = -np.log1p(-baseline[is_cause_1] / p)

    censored_at = np.full(n, np.inf) if censoring is None else rng.uniform(*censoring, n)
    time, event = censor(failure, np.where(is_cause_1, 1, 2), censored_at)
    event = hide_causes(event, missingness, [time, *z], rng)

    columns = {"time": time, "event": event}
    columns |= {f"z{j}": column for j, column in enumerate(z, start=1)}
    if censoring_time:
        columns["censoring_time"] = censored_at
    return pd.DataFrame(columns)
