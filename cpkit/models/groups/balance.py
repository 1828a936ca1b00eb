"""How alike the groups' covariates are, before and after weighting."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cpkit.models.groups.grouping import Grouping
from cpkit.numerics.arrays import Array, ratio


def balance_table(
    groups: Grouping, reference: int, columns: Mapping[str, Array], weights: Array, factors: Array
) -> pd.DataFrame:
    """Each group's mean less the reference's, over the root of the groups' mean variance before weighting."""

    def means(values: Array, by: Array) -> Array:
        return groups.totals(by * values) / groups.totals(by)

    others, differences = [code for code in range(len(groups.labels)) if code != reference], []
    for values in columns.values():
        before, after = means(values, weights), means(values, weights * factors)
        spread = np.sqrt(means((values - before[groups.codes]) ** 2, weights).mean())
        differences.append([ratio(each[others] - each[reference], spread) for each in (before, after)])
    index = pd.MultiIndex.from_product([[groups.labels[code] for code in others], columns])
    table: Array = np.array(differences).reshape(len(columns), 2, len(others)).transpose(2, 0, 1).reshape(-1, 2)
    return pd.DataFrame(table, index.set_names(["group", "covariate"]), ["before", "after"])


def effective_sizes(groups: Grouping, weights: Array, factors: Array, frequencies: bool) -> Array:
    """Kish's (Σw)²/Σw² in each group, where a frequency stands for that many subjects."""
    squares = weights * factors**2 * (1.0 if frequencies else weights)
    return groups.totals(weights * factors) ** 2 / groups.totals(squares)
