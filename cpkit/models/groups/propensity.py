"""The chance of each group given the covariates, the weights that follow from it, and the balance that they give."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from cpkit.constants import DOMINANT_PART, LARGE_IMBALANCE, LARGE_WEIGHT, SCARCE_PART
from cpkit.core import CountingProcess, WeightDependence
from cpkit.exceptions import listing, warn
from cpkit.missing.multinomial import Multinomial
from cpkit.missing.terms import Terms, outer
from cpkit.models.groups.grouping import Grouping
from cpkit.numerics.arrays import Array, ratio, require_room

Target = int | str  # a group's place, "all" or "overlap"


class Propensity:
    """A multinomial model for the group, and the population to which it carries every group.

    With p the chances of the groups, that population has the density of the sample times a tilt h: 1 for
    everyone, one group's p for that group, and 1/Σ(1/p) for the overlap. A row's weight is h/p of its own group.

    Attributes
    ----------
    chances : ndarray of shape (groups, rows)
    factors : ndarray of shape (rows,)
        What each row's case weight is multiplied by.
    """

    def __init__(self, process: CountingProcess, groups: Grouping, terms: dict[str, Array], target: Target) -> None:
        self._groups = groups
        self._target = target
        self._weights = process.weights
        self._names = list(terms)
        rows = np.arange(len(groups.codes))
        size = len(groups.labels) * (1 + len(terms))
        require_room(len(rows), size, "The influence of the propensity model", "Merge groups, or use fewer terms.")

        # The model has an intercept and the terms, and is fitted to every row.
        self._design = np.array([np.ones(len(rows)), *terms.values()]).T
        self._members = groups.codes == np.arange(len(groups.labels))[:, None]
        design = Terms(rows, self._design)
        self._model = Multinomial(process, design, rows, self._members, show_progress=False)
        self.chances = self._model.probabilities(design)

        self._tilt, self._tilt_shares = self._tilt_and_shares()
        self.factors = ratio(self._tilt, self.chances[groups.codes, rows])

    def weighted(self, process: CountingProcess) -> CountingProcess:
        """The process in which each group stands for the target."""
        return process.with_weights(self.factors, self._dependence(self._members))

    def population(self, process: CountingProcess) -> CountingProcess:
        """The process whose rows, of all groups together, are the target."""
        if self._target == "overlap":
            return process.with_weights(self._tilt, self._dependence(self.chances))
        return process if self._target == "all" else process.with_weights(self._groups.codes == self._target)

    def check_overlap(self, is_weighted: bool) -> None:
        """Refuse groups that cannot be compared, and warn of those that barely can."""
        self._require_counterparts(is_weighted)
        population = self._weights * self._tilt
        remedy = "Restrict the sample to those who could be in any group, or use target='overlap'."
        for code, chances in enumerate(self.chances):
            # A weight h/p is large if it is LARGE_WEIGHT times the mean that this group needs to match the target.
            members = (self._groups.codes == code) & (self._weights > 0)
            large = LARGE_WEIGHT * population.sum() / self._weights[members].sum()

            # Find the part of the target that would need a large weight, and the largest weight that a member has.
            scarce = population[self._tilt > large * chances].sum() / population.sum()
            times_mean = LARGE_WEIGHT * self.factors[members].max() / large
            size = self._groups.sizes[code]
            with self._groups.naming(code):
                if scarce > SCARCE_PART:
                    if is_weighted:
                        effect = "is unstable, and its intervals too narrow"
                    else:
                        effect = "extrapolates the regression"
                    warn(
                        f"The overlap is poor: {scarce:.0%} of the target population is of a kind that this group "
                        f"hardly has, so its curve {effect}. {remedy}"
                    )
                elif is_weighted and times_mean > max(LARGE_WEIGHT, DOMINANT_PART * size):
                    warn(
                        f"The overlap is poor: one subject has {times_mean:.0f} times the mean weight, so the curve "
                        f"is unstable. Look for outlying covariates. {remedy}"
                    )

    def _require_counterparts(self, is_weighted: bool) -> None:
        """Refuse covariates that rule out a group for some rows of the target.

        A regression can extrapolate to such rows, so long as other rows could be in any group.
        """
        counted = self._weights > 0
        ruled_out = self.chances == 0
        lacking = ruled_out & counted & (self._tilt > 0)
        none_in_common = ruled_out.any(axis=0)[counted].all()
        if not none_in_common and not (is_weighted and lacking.any()):
            return

        # Name the terms whose coefficients diverge, or else all of them.
        terms = listing(np.array(self._names)[self._model.diverging[:, 1:].any(axis=0)]) or listing(self._names)
        if none_in_common:
            raise ValueError(
                f"The covariate {terms} fixes the group in column {self._groups.name!r}, so no subjects are alike "
                "across the groups, and its effect cannot be told from theirs. Leave it out, or do not adjust."
            )
        code = int(lacking.sum(axis=1).argmax())
        raise ValueError(
            f"The covariate {terms} rules out group {self._groups.labels[code]!r} of column {self._groups.name!r} "
            f"for {lacking[code].sum()} of the rows, so no weights can make that group stand for them. Merge its "
            "levels, drop those rows, or use target='overlap'."
        )

    def _tilt_and_shares(self) -> tuple[Array, Array]:
        """The tilt h, and the shares q by group for which log h has the derivatives q − p in the log odds."""
        chances = self.chances
        if self._target == "all":
            return np.ones(chances.shape[1]), chances
        if isinstance(self._target, int):
            return chances[self._target], np.eye(len(chances))[:, [self._target]]

        # For the overlap, h = 1/Σ(1/p), and q is proportional to 1/p.
        least = chances.min(axis=0)
        relative = ratio(least, chances)  # 1/p, short of a factor that could overflow
        total = relative.sum(axis=0)
        return ratio(least, total), ratio(relative, total)

    def _dependence(self, less: Array) -> WeightDependence:
        """How some weights depend on the model, if their logs have the derivatives q − `less` in the log odds.

        For the tilt h, `less` is p. For the weights h/p, it is the indicator of each row's own group.
        """
        slopes = (self._tilt_shares - less)[:-1]
        return WeightDependence(self._model.influence, outer(self._design, slopes))


def balance_table(
    groups: Grouping, reference: int, columns: Mapping[str, Array], weights: Array, factors: Array
) -> pd.DataFrame:
    """Each group's mean less the reference's, over the root of the groups' mean variance before weighting."""

    def means(values: Array, by: Array) -> Array:
        return groups.totals(by * values) / groups.totals(by)

    others = [code for code in range(len(groups.labels)) if code != reference]
    differences = []
    for values in columns.values():
        before = means(values, weights)
        after = means(values, weights * factors)
        spread = np.sqrt(means((values - before[groups.codes]) ** 2, weights).mean())
        differences.append([ratio(each[others] - each[reference], spread) for each in (before, after)])

    # The differences run by (covariate, before or after, group). The table has a row for each (group, covariate).
    index = pd.MultiIndex.from_product([[groups.labels[code] for code in others], columns])
    table: Array = np.array(differences).reshape(len(columns), 2, len(others)).transpose(2, 0, 1).reshape(-1, 2)
    return pd.DataFrame(table, index.set_names(["group", "covariate"]), ["before", "after"])


def warn_if_unbalanced(
    balance: pd.DataFrame, groups: Grouping, reference: int, sizes: Array, modelled: Collection[str]
) -> None:
    """Warn of the largest difference that weighting leaves in a `modelled` term, if chance does not explain it.

    `sizes` holds the groups' effective sizes.
    """
    others = [groups.labels.index(label) for label in balance.index.get_level_values("group")]
    chance = 2 * np.sqrt(1 / sizes[others] + 1 / sizes[reference])
    after = balance["after"].abs().to_numpy() * balance.index.get_level_values("covariate").isin(list(modelled))
    is_large = after > np.maximum(LARGE_IMBALANCE, chance)
    if is_large.any():
        worst = (after * is_large).argmax()
        with groups.naming(others[worst]):
            warn(
                f"Weighting leaves {balance.index[worst][1]!r} unbalanced, with a standardised difference of "
                f"{after[worst]:.2f} from group {groups.labels[reference]!r}. The propensity model does not fit, or "
                "the groups do not overlap. Look at plot_balance(). Revise propensity_formula, restrict the sample, "
                "or use target='overlap'."
            )


def effective_sizes(groups: Grouping, weights: Array, factors: Array, frequencies: bool) -> Array:
    """Kish's (Σw)²/Σw² in each group, where a frequency stands for that many subjects."""
    squares = weights * factors**2 * (1.0 if frequencies else weights)
    return groups.totals(weights * factors) ** 2 / groups.totals(squares)
