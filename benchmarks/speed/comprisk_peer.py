"""Times comprisk's Fine–Gray fit, in an environment of its own. Prints the best time, then the coefficients."""

import sys
import timeit

import pandas as pd

try:
    from comprisk import FineGrayRegression
except ImportError:
    sys.exit(3)

data = pd.read_csv(sys.argv[1])
covariates, times, events = data.filter(regex="^x").to_numpy(), data.time.to_numpy(), data.event.to_numpy(int)


def fit():
    return FineGrayRegression(robust_se=True).fit(covariates, time=times, event=events)


coefficients = fit().coef_  # the first call compiles
print(min(timeit.repeat(fit, number=1, repeat=7)), *coefficients)
