"""The terms that a cause model could gain: further variables, bends and products."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple, cast

import numpy as np

from cpkit._storage import Stored
from cpkit.inputs.sample import Sample
from cpkit.inputs.strata import Strata
from cpkit.missing.predictors import BEND, LINE, QUARTILE_BENDS, Category, Number, Predictor, Source
from cpkit.missing.terms import Terms, independent_columns
from cpkit.numerics.arrays import Array, ratio, standardise, take_rows, weighted_gram
from cpkit.numerics.newton import inverse

Factor = tuple[Predictor, int]  # a predictor, and its shape
Term = tuple[Factor, ...]  # one factor, or the product of two

# The families of candidates, in the order in which a flexible model takes them.
FAMILIES = VARIABLES, BENDS, PRODUCTS, TIME_PRODUCTS, BENT_PRODUCTS = range(5)


class Candidate(NamedTuple):
    """Some terms that are added together. The last is tested, and gives it its name. It needs the others.

    Attributes
    ----------
    family_size : int
        The number of like candidates, any of which could seem to be needed by chance.
    """

    terms: tuple[Term, ...]
    family: int
    family_size: int

    @property
    def name(self) -> str:
        forms = {LINE: "{}", BEND: "bend({})", QUARTILE_BENDS: "bends({})"}
        return ":".join(forms[shape].format(predictor.source.name) for predictor, shape in self.terms[-1])


class CandidateTerms:
    """Every predictor at the eligible failures, from which any candidate can be made.

    Parameters
    ----------
    sources : dict
        The values of each `Source`, or None where they are among the `terms`.
    terms : Terms
        Those of the cause model.
    counts, known : ndarray
        How many failures each row is, and how many of known cause it is worth.
    added : AddedTerms or None
        What the model has gained.

    Attributes
    ----------
    predictors : list
        Those that vary among enough failures of known cause.
    """

    def __init__(
        self, sources: dict[Source, Any], terms: Terms, counts: Array, known: Array, added: "AddedTerms | None"
    ) -> None:
        self.known = known
        self._counts = counts
        self.predictors: list[Predictor] = []
        self._values: dict[Predictor, Array] = {}
        in_use = {predictor.source: predictor for predictor in added.predictors} if added else {}
        for source, stored in sources.items():
            values = terms.shared[:, cast(int, source.origin)] if stored is None else stored
            kind = Category if source.is_category else Number
            if predictor := in_use.get(source) or kind.learn(source, values, counts, known):
                self.predictors.append(predictor)
                self._values[predictor] = values

    def values(self, predictor: Predictor) -> Array:
        return self._values[predictor]

    def columns(self, terms: Sequence[Term], places: Array | slice = slice(None)) -> Array:
        """The columns of some terms (down), at some positions among the eligible failures (across)."""
        return _columns(terms, {predictor: self.values(predictor)[places] for predictor in _predictors_of(terms)})

    def extrapolation(self, predictor: Predictor) -> float:
        """How far a number's bend moves a straight line through all the failures, for each unit of the bend's z.

        The move is in standard errors. It is near zero if the unknown failures lie among the known, and grows as they
        lie to one side. It depends only on which causes are known.
        """
        line, bend, _ = predictor.columns(self.values(predictor))
        columns = np.vstack([np.ones_like(line), line, bend]).T
        among_known = weighted_gram(columns, self.known)
        among_all = weighted_gram(columns, self._counts)

        # Take from the bend its best straight line among the known. What is left still slopes among all the failures.
        rest = np.r_[-inverse(among_known[:2, :2]) @ among_known[:2, 2], 1.0]
        pull = among_all[:2] @ rest
        return float(np.sqrt(ratio(pull @ inverse(among_all[:2, :2]) @ pull, abs(rest @ among_known @ rest))))

    def listed(self, present: Iterable[Term] = (), pairs: Array | None = None) -> list[Candidate]:
        """The candidates for a model that has gained the terms `present`.

        `pairs` limits the products to some pairs of positions among the `predictors`. By default there are all.
        """
        predictors = self.predictors
        present = list(present)
        lines: dict[Predictor, Term] = {predictor: ((predictor, LINE),) for predictor in predictors}
        time = next((predictor for predictor in predictors if predictor.source.is_time), None)
        n_others = len(predictors) - (time is not None)

        # Each variable alone, and each number's bends.
        absent = [predictor for predictor in predictors if not predictor.source.is_modelled]
        found = [Candidate((lines[predictor],), VARIABLES, len(absent)) for predictor in absent]
        curved = [predictor for predictor in predictors if BEND in predictor.shapes]
        for predictor in curved:
            terms: tuple[Term, ...] = tuple(((predictor, shape),) for shape in predictor.shapes)
            found += [Candidate(terms[:2], BENDS, len(curved)), Candidate(terms, BENDS, 3 * len(curved))]

        # The products of pairs. Strata that are in the model already have time terms of their own.
        products: list[Term] = [term for term in present if len(term) == 2 and term[0][1] == term[1][1] == LINE]
        for i, j in (np.transpose(np.triu_indices(len(predictors), 1)) if pairs is None else pairs).tolist():
            first, second = predictors[i], predictors[j]
            terms = (lines[first], lines[second], lines[first] + lines[second])
            if time not in (first, second):
                found.append(Candidate(terms, PRODUCTS, n_others * (n_others - 1) // 2))
            elif any(isinstance(each.source.origin, Strata) and each.source.is_modelled for each in (first, second)):
                products.append(terms[-1])
            else:
                found.append(Candidate(terms, TIME_PRODUCTS, n_others))

        # A product that the model has may itself bend, in either of its numbers.
        bent = []
        for (first, _), (second, _) in products:
            if BEND in first.shapes:
                bent.append((((first, BEND),), ((first, BEND), (second, LINE))))
            if BEND in second.shapes:
                bent.append((((second, BEND),), ((first, LINE), (second, BEND))))
        found += [Candidate(terms, BENT_PRODUCTS, 2 * len(bent)) for terms in bent]

        # Take out of each candidate what the model has.
        has = {*present, *(line for predictor, line in lines.items() if predictor.source.is_modelled)}
        return [
            Candidate(tuple(term for term in terms if term not in has), family, size)
            for terms, family, size in found
            if terms[-1] not in has
        ]


@dataclass(frozen=True, eq=False)
class AddedTerms(Stored, tag="added terms"):
    """The terms that a cause model has gained, and how their columns are standardised.

    Attributes
    ----------
    labels : list of str
        The names of the candidates.
    kept : ndarray
        A mask of the terms' columns that add anything to those before them.
    """

    labels: list[str]
    terms: list[Term]
    kept: Array
    centres: Array
    scales: Array

    @classmethod
    def learn(
        cls, pool: CandidateTerms, candidates: Sequence[Candidate], base: Terms, fitted: Array, weights: Array
    ) -> "tuple[AddedTerms, Terms] | None":
        """The candidates, and the `base` terms with them. It gives None if the `fitted` rows cannot estimate them."""
        terms = list(dict.fromkeys(term for candidate in candidates for term in candidate.terms))
        columns = pool.columns(terms).T
        centres, scales = standardise(columns, weights)
        matrix = _beside(base.shared, columns)
        kept = independent_columns(take_rows(matrix, fitted))
        if (kept != independent_columns(matrix)).any():
            return None

        # A number's further bends are named with its first, and a variable with any term that needs it.
        needed = {term for candidate in candidates for term in candidate.terms[:-1]}
        needed |= {((term[0][0], BEND),) for term in terms if term[0][1] == QUARTILE_BENDS}
        labels = [candidate.name for candidate in candidates if candidate.terms[-1] not in needed]
        added = cls(labels, terms, kept[base.shared.shape[1] :], centres, scales)
        return added, replace(base, shared=matrix if kept.all() else np.asfortranarray(matrix[:, kept]))

    @property
    def predictors(self) -> list[Predictor]:
        return _predictors_of(self.terms)

    @property
    def names(self) -> list[str]:
        """The names of the kept columns."""
        names = []
        for term in self.terms:
            first, *second = (predictor.names(shape) for predictor, shape in term)
            names += [f"{left}:{right}" for left in first for right in second[0]] if second else first
        return [name for name, is_kept in zip(names, self.kept) if is_kept]

    def centres_and_scales(self) -> tuple[Array, Array]:
        """Those that take the kept columns back to the units of the raw variables."""
        by_term = [prod(predictor.unit for predictor, _ in term) for term in self.terms]
        units = np.repeat(by_term, list(map(width_of, self.terms)))
        return (units * self.centres)[self.kept], (units * self.scales)[self.kept]

    def extend(self, base: Terms, sample: Sample) -> Terms:
        """Some `base` terms of new data, with these after them."""
        values = {predictor: predictor.source.read(sample, base) for predictor in self.predictors}
        columns = (_columns(self.terms, values).T - self.centres) / self.scales
        return replace(base, shared=_beside(base.shared, columns[:, self.kept]))


def width_of(term: Term) -> int:
    """The number of a term's columns."""
    width = 1
    for predictor, shape in term:
        width *= len(predictor.contrasts) if isinstance(predictor, Category) else 1 + (shape == QUARTILE_BENDS)
    return width


def _predictors_of(terms: Iterable[Term]) -> list[Predictor]:
    return list(dict.fromkeys(predictor for term in terms for predictor, _ in term))


def _columns(terms: Sequence[Term], values: dict[Predictor, Array]) -> Array:
    """The columns of some terms (down), at the rows whose predictors have these `values` (across)."""
    shapes = {predictor: predictor.columns(own) for predictor, own in values.items()}
    widths = list(map(width_of, terms))
    columns = np.empty((sum(widths), len(next(iter(values.values())))))
    for term, width, stop in zip(terms, widths, accumulate(widths)):
        first, *second = [shapes[predictor][shape] for predictor, shape in term]
        own = columns[stop - width : stop]
        if second:
            np.multiply(first[:, None], second[0], out=own.reshape(len(first), len(second[0]), -1))
        else:
            own[:] = first
    return columns


def _beside(left: Array, right: Array) -> Array:
    """Two matrices side by side, with each column contiguous."""
    return np.concatenate([left.T, right.T]).T
