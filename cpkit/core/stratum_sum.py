"""The sum of many strata's curves, in time and memory linear in the rows."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cpkit.core.influence import InfluenceFunction
from cpkit.core.stratified import part_of
from cpkit.core.terms import Jumps, Layer, Part, Static, Stratified, Term
from cpkit.core.units import Units
from cpkit.numerics.arrays import Array, Scattered, require_room, sum_of_steps

FEW_STRATA = 4  # so few are quicker as ordinary terms, at all the times


def sum_of_strata(of_strata: Iterable[InfluenceFunction], times: Array) -> InfluenceFunction:
    """The sum of some influence functions at sorted `times`. Each has few rows, and no time that is not among those."""
    influences = _collected(of_strata)
    if len(influences) <= FEW_STRATA:
        return InfluenceFunction((term for each in influences for term in each.at(times)._terms), len(times), times)

    uses = Counter(id(term.values) for each in influences for term in each._terms if isinstance(term, Static))
    terms: list[Term] = []
    common: dict[object, list[tuple[Array, Static]]] = defaultdict(list)
    parts: dict[Units, list[Part]] = defaultdict(list)
    for influence in influences:
        assert influence.times is not None
        starts = np.searchsorted(times, influence.times)

        # A stratum's part takes the terms on its own rows. Those of parameters that the strata share stay static.
        own: dict[Units, list[Static | Jumps]] = defaultdict(list)
        for term in influence._terms:
            if isinstance(term, Jumps):
                own[term.units].append(term)
            elif not isinstance(term, Static):
                terms += InfluenceFunction([term], influence.size, influence.times).at(times)._terms
            elif isinstance(term.values, Scattered) and uses[id(term.values)] == 1:
                own[term.units].append(term)
            else:
                common[term.units.token, id(term.values)].append((starts, term))
        for units, its_terms in own.items():
            parts[units] += (part_of(group, starts) for group in _by_reach(its_terms))

    # The strata's uses of one set of shared parameters add up to one static term.
    for uses_of_one in common.values():
        first = uses_of_one[0][1]
        steps = ((starts, term.loadings) for starts, term in uses_of_one)
        loadings = sum_of_steps(steps, len(times), first.loadings.shape[1])
        terms.append(replace(first, loadings=np.asfortranarray(loadings)))
    terms += (Stratified(units, (Layer(np.ones(len(times)), tuple(its_parts)),)) for units, its_parts in parts.items())
    return InfluenceFunction(terms, len(times), times)


def _collected(influences: Iterable[InfluenceFunction]) -> list[InfluenceFunction]:
    """The influences as a list, unless so many of them reach the other strata's rows that it would be too large."""
    remedy = "Each stratum reaches all the rows that share its censoring. Give the strata as censoring_strata too."
    collected = []
    n_numbers = 0
    for influence in influences:
        collected.append(influence)
        jumps = [term for term in influence._terms if isinstance(term, Jumps)]
        n_numbers += sum(len(term.rows) * (len(term.columns) + 2) for term in jumps)
        if len(collected) > FEW_STRATA:
            require_room(len(collected), n_numbers // len(collected), "The average's influence", remedy)
    return collected


def _by_reach(terms: list[Static | Jumps]) -> list[list[Static | Jumps]]:
    """A stratum's terms, with any that reach far more rows set apart, so that the static ones need no zeros there."""
    own_rows = max((len(term.values.rows) for term in terms if isinstance(term, Static)), default=np.inf)
    groups: dict[bool, list[Static | Jumps]] = defaultdict(list)
    for term in terms:
        groups[isinstance(term, Jumps) and len(term.rows) > 3 * own_rows].append(term)
    return list(groups.values())
