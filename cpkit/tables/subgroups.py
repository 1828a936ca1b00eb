"""An exposure's effect in each subgroup, with the test of their differences."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpkit.display.labels import Labels
from cpkit.display.text_table import ordered_index
from cpkit.exceptions import checked_options, collected_warnings, listing, warn, warn_once_each
from cpkit.fitting.coefficient_tables import CoefficientTables
from cpkit.fitting.contrasts import contrast_table
from cpkit.fitting.table_rows import named_counts
from cpkit.inputs.frames import as_names
from cpkit.numerics.arrays import Array
from cpkit.tables.interaction import Analysis, Exposure, Interaction
from cpkit.tables.refitting import data_sets, pooled
from cpkit.tables.subgroup_result import OVERALL, P_FOR_INTERACTION, SubgroupResult


@checked_options
def subgroup_effects(
    model: Any, df: Any, exposure: Hashable, by: Any, *, cause: Any = None, labels: Mapping[Any, str] | None = None
) -> SubgroupResult:
    """An exposure's ratio in each subgroup, with counts and the p-value for interaction.

    For each column in `by`, the model is fitted again with that column's levels and their products with the exposure.
    The ratios and Wald's test of the products come from that one fit, so they agree with each other. The subgroups
    share the other coefficients, and the shape of the baseline. To give each its own, fit the model with ``strata=``.

    The cause model gains the same terms, even if it has a ``cause_formula``. Without them, the unknown causes would be
    shared out as if the exposure had one effect, which would hide an interaction.

    Parameters
    ----------
    model : fitted regression, or a result of `pool`
        It is not changed, and all its options are used again. A numeric ``penalizer`` is refused.
    df : DataFrame
        The data of the fit, with any further columns. For a pool, the list of the imputed frames.
    exposure : column
        A number or a category of the model, with no spline, product or interaction with time.
    by : column or list
        Each defines subgroups, and need not be in the model. Cut a number into groups first, as with ``pandas.cut``.
    cause : label
        May be left out if only one was modelled. For `MultiStateCoxFitter`, a move.
    labels : dict, optional
        Names to print, as in `regression_table`.

    Returns
    -------
    SubgroupResult
        With a `table` of text, a `summary` of numbers, and a `plot`.

    Examples
    --------
    >>> import cpkit
    >>> df = cpkit.datasets.load_flchain()
    >>> model = cpkit.MissingCauseCoxFitter().fit(df, formula="sex + age")
    >>> df["aged"] = df["age"].ge(70).map({False: "50 to 69", True: "70 or more"})
    >>> result = cpkit.subgroup_effects(model, df, "sex", by="aged", cause=1)
    >>> result.table.drop(columns="Unknown")
                        F: events/N M: events/N Hazard ratio (95% CI) p for interaction
    variable level
    Overall                401/4350    344/3524   1.60 (1.38 to 1.84)
    aged     50 to 69       73/2861    122/2625   1.93 (1.44 to 2.58)              0.13
             70 or more    328/1489     222/899   1.49 (1.26 to 1.76)
    >>> ax = result.plot()
    """
    sets = data_sets(model, df, "subgroup_effects")
    index = model._results.single_cause(cause)
    label = model._results.cohort.causes[index]

    # Find any mistake before the first fit.
    Exposure.of(model._results, index, exposure)
    Labels(labels)
    names = list(dict.fromkeys(as_names(by)))
    if not names:
        raise ValueError("by must name at least one column of subgroups.")

    # The overall effect is that of the model itself, on these rows.
    with collected_warnings() as usual:
        analyses = [Analysis(each, exposure, label) for each in sets]
        subgroups = {name: [analysis.read_subgroups(name) for analysis in analyses] for name in names}
    warn_once_each(usual)
    parts = [_overall(analyses)]

    # Each column has a fit of its own. Only its new warnings are given, under its name.
    for name, read in subgroups.items():
        prefix = f"In the subgroups of {name!r}: "
        try:
            with collected_warnings() as caught:
                parts.append(_by_subgroup(analyses, name, read))
        except ValueError as error:
            error.args = (f"{prefix}{error}",)
            raise
        new = [warning for warning in caught if str(warning) not in map(str, usual)]
        warn_once_each(type(warning)(f"{prefix}{warning}") for warning in new)

    summary = pd.concat(parts)
    return SubgroupResult(
        summary=summary.set_axis(ordered_index(list(summary.index), ["variable", "level", "exposure"])),
        exposure=analyses[0].exposure.name,
        cause=label,
        alpha=model.alpha,
        ratio_name=model.ratio_name,
        coefficient_name=model.coefficient_name,
        labels=None if labels is None else dict(labels),
    )


def _overall(analyses: Sequence[Analysis]) -> pd.DataFrame:
    """The summary's rows for everyone."""
    fit = pooled([analysis.fit for analysis in analyses])
    counts = np.mean([analysis.counts(np.zeros_like(analysis.arms), 1) for analysis in analyses], axis=0)
    sums = [[name] for name in analyses[0].exposure.coefficients]
    return _rows(fit, analyses[0], OVERALL, [""], counts, sums).assign(**{P_FOR_INTERACTION: np.nan})


def _by_subgroup(analyses: Sequence[Analysis], name: Hashable, read: Sequence[tuple[Array, list[Any]]]) -> pd.DataFrame:
    """The summary's rows for one column, given each data set's subgroups as `Analysis.read_subgroups` has them."""
    first = analyses[0]
    levels = read[0][1]
    if any(own != levels for _, own in read):
        raise ValueError("The imputed data sets differ in their subgroups. Merge the rare levels.")
    counts = np.mean([analysis.counts(codes, len(levels)) for analysis, (codes, _) in zip(analyses, read)], axis=0)

    # The reference is the subgroup whose sparsest level has most events, so one with none spoils no other's effect.
    events = counts[:, :, 2 + first.cause]  # after the censored and the unknown
    reference = int(events.min(axis=1).argmax())

    # Add the same terms to the model of each data set.
    interactions = [Interaction(each, name, codes, levels, reference) for each, (codes, _) in zip(analyses, read)]
    products = interactions[0].products
    span = interactions[0].span
    if any(each.span.kept != span.kept for each in interactions):
        raise ValueError("Some imputed data sets lack a level of the exposure in a subgroup. Merge the rare levels.")
    fit = pooled([interaction.fit() for interaction in interactions])

    # An effect is the exposure's own coefficient, plus that of the subgroup's product.
    sums = []
    lost = []
    for code, level in enumerate(levels):
        for place, own in enumerate(Exposure.of(fit._results, first.cause, first.column).coefficients):
            product = [products[code, place]] if code != reference else []
            if span.can_estimate(first.places[place], *product):
                sums.append([own, *(each for each in product if each in span.kept)])
            else:
                sums.append([])
                lost.append(level)
    if lost:
        warn(
            f"The effect of {first.column!r} is not estimable in {listing(dict.fromkeys(lost))}, where it lacks a "
            "level or does not vary. The p-value for interaction leaves that out. Merge levels."
        )

    # Test together all the products that can be estimated.
    places = fit._results.places(first.cause)
    tested = [places[product] for product in products.values() if span.can_estimate(product)]
    p = fit._results.coefficients.test_of(tested)[1] if tested else np.nan
    return _rows(fit, first, name, levels, counts, sums).assign(**{P_FOR_INTERACTION: p})


def _rows(
    fit: CoefficientTables, analysis: Analysis, name: Hashable, levels: list[Any], counts: Array, sums: list[list[str]]
) -> pd.DataFrame:
    """The counts and effects by subgroup and level of the exposure. The effects are the `sums` of some coefficients."""
    results = fit._results
    places = results.places(analysis.cause)
    weights = np.zeros((len(sums), len(results.coefficients.terms)))
    for row, names in zip(weights, sums):
        row[[places[each] for each in names]] = 1
    effects = contrast_table(results.coefficients, weights, fit.alpha, as_ratios=bool(fit.ratio_name))
    effects = effects[["estimate", "se", "lower", "upper", "p"]]
    effects = effects.where(np.broadcast_to(weights.any(axis=1, keepdims=True), effects.shape))

    # A reference level has counts, but no effect.
    arms = analysis.exposure.levels
    keys = [(name, level, arm) for level in levels for arm in arms]
    compared = np.arange(len(keys)).reshape(len(levels), -1)[:, -len(analysis.places) :]
    table = pd.DataFrame([named_counts(results, analysis.cause, own) for own in counts.reshape(len(keys), -1)])
    return table.join(effects.set_axis(compared.ravel())).set_axis(pd.Index(keys, tupleize_cols=False))
