"""Times scikit-survival's lasso path, in an environment of its own. Prints the best time, then the last coefficients.

The path has the peer's default of 100 penalties, from the least that leaves no term down to the one that is given.
"""

import sys
import time
import timeit

import pandas as pd

try:
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv
except ImportError:
    sys.exit(3)

penalizer = float(sys.argv[1])
data = pd.read_csv(sys.argv[2])
covariates = data.filter(regex="^x").to_numpy()
outcome = Surv.from_arrays(data.event == 1, data.time)
largest = CoxnetSurvivalAnalysis(l1_ratio=1, n_alphas=3, alpha_min_ratio=0.5).fit(covariates, outcome).alphas_[0]


def fit():
    return CoxnetSurvivalAnalysis(l1_ratio=1, alpha_min_ratio=penalizer / largest).fit(covariates, outcome)


print(min(timeit.repeat(fit, timer=time.process_time, number=1, repeat=5)), *fit().coef_[:, -1])
