"""Groups that a covariate confounds, and their fit."""

import numpy as np

from cpkit import GroupIncidenceFitter
from tests.helpers.samples import cohort


def confounded(n=240, groups=2, seed=0, **options):
    df = cohort(n, seed=seed, **options)
    noise = np.random.default_rng(seed + 100).gumbel(size=(groups, n))
    return df.assign(group=(np.outer(np.linspace(0, 0.7, groups), df.x) + noise).argmax(axis=0))


def fit(df, adjustment=None, **options):
    formula = {"formula": "x + g"} if adjustment else {}
    return GroupIncidenceFitter(adjustment=adjustment).fit(df, group_col="group", **formula | options)
