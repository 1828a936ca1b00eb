"""Times the `survival` package, in an environment of its own. Prints the best time, then the answers."""

import sys
import time

import numpy as np
import pandas as pd

try:
    import survival
except ImportError:
    sys.exit(3)

work, path = sys.argv[1:]
data = pd.read_csv(path)


def cox():
    """Both causes' coefficients, and then their robust standard errors."""
    terms = " + ".join(data.filter(regex="^x"))
    frames = (data.assign(failed=data.event == cause) for cause in (1, 2))
    fits = [survival.coxph(f"Surv(time, failed) ~ {terms}", df, robust=True, timefix=False) for df in frames]
    return np.ravel([[survival.coef(fit) for fit in fits], [np.sqrt(np.diag(survival.vcov(fit))) for fit in fits]])


def aalen_johansen():
    """Both causes' last incidences. The standard errors at every time are computed too."""
    causes = pd.Categorical.from_codes(data.event.astype(int), ["censored", "first", "second"])
    return np.asarray(survival.survfit(survival.Surv(data.time, causes), timefix=False).pstate)[-1, 1:]


def with_time():
    """Both causes' coefficients, with the first covariate times the time."""
    formula = f"Surv(time, failed) ~ {' + '.join(data.filter(regex='^x'))} + tt(x0)"
    frames = (data.assign(failed=data.event == cause) for cause in (1, 2))
    fits = [survival.coxph(formula, df, tt=lambda x, t, *_: np.multiply(x, t), timefix=False) for df in frames]
    return np.ravel([survival.coef(fit) for fit in fits])


def states():
    """Each state's probability at time 2, and then their standard errors."""
    entered = pd.Categorical(data.event, ["censored", "care", "lost", "aids", "other"])
    stays = survival.Surv(data.start, data.stop, entered)
    fit = survival.survfit(stays, id=data.id, istate=pd.Categorical(data.state), timefix=False)
    place = np.searchsorted(fit.time, 2, side="right") - 1
    return [*fit.pstate[place], *fit.std_err[place]]


WORKS = {"cox": cox, "tt": with_time, "aalen-johansen": aalen_johansen, "survfit": states}

seconds = []
while len(seconds) < 5 and sum(seconds) < 10:
    start = time.perf_counter()
    answers = WORKS[work]()
    seconds.append(time.perf_counter() - start)
print(min(seconds), *answers)
