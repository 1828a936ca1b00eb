"""The covariates of a regression: one formula for all causes, or one for each."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpkit._storage import Stored, tagged
from cpkit.exceptions import listing
from cpkit.inputs.design import Design, smallest_group
from cpkit.inputs.encoding import Encoder, FittedFormula, Formula
from cpkit.inputs.faults import naming_all_faults
from cpkit.inputs.frames import read_profiles
from cpkit.inputs.options import Options
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.powers import netted
from cpkit.inputs.sample import Sample
from cpkit.inputs.time_terms import TimeTerms
from cpkit.inputs.variables import warn_if_identifier
from cpkit.numerics.arrays import Array, take_rows

Matrices = dict[int, Array]  # by the index of the cause


@tagged("profiles")
class Profiles(NamedTuple):
    """Rows for which a prediction is wanted."""

    frame: pd.DataFrame
    matrices: Matrices
    strata: Array

    def row(self, position: int) -> "Profiles":
        rows = slice(position, position + 1)
        return Profiles(self.frame.iloc[rows], {c: m[rows] for c, m in self.matrices.items()}, self.strata[rows])

    def take(self, rows: Array) -> "Profiles":
        """The profiles at some increasing positions, without the raw columns."""
        taken = {id(matrix): matrix for matrix in self.matrices.values()}  # causes may share one
        if len(rows) < len(self.strata):
            taken = {key: take_rows(matrix, rows) for key, matrix in taken.items()}
        matrices = {cause: taken[id(matrix)] for cause, matrix in self.matrices.items()}
        return Profiles(pd.DataFrame(np.empty((len(rows), 0))), matrices, self.strata[rows])

    def rows_by_stratum(self) -> list[Array]:
        """The positions of the profiles in each stratum that has any."""
        order = np.argsort(self.strata, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.strata[order])) + 1)


class Covariates(Stored, tag="covariates"):
    """The design of each modelled cause, and the strata. By default every cause is modelled. No matrix is kept."""

    smallest_stratum = 0.0  # in subjects

    def __init__(
        self, sample: Sample, formula: Formula | Mapping[Any, Formula] | None, event_of_interest: Any = None
    ) -> None:
        require_causes(sample)
        causes = list(range(len(sample.causes)))
        if event_of_interest is not None:
            causes = [cause_index(event_of_interest, sample.causes)]
        self.strata = sample.strata
        self._largest_stratum = int(np.bincount(self.strata.codes, sample.counts).argmax())
        self.smallest_stratum = smallest_group(sample, self.strata.codes)

        if formula is None:
            formula = sample.options.free_columns(sample.frame)
            for name in formula:
                warn_if_identifier(sample.frame[name])
        if isinstance(formula, Mapping):
            formulas = {cause_index(label, sample.causes): each for label, each in formula.items()}
            if absent := [sample.causes[cause] for cause in causes if cause not in formulas]:
                raise ValueError(f"formula has nothing for cause {listing(absent)}. Use '1' for no covariates.")
            self.designs = {cause: Design(formulas[cause]) for cause in causes}
        else:
            self.designs = dict.fromkeys(causes, Design(formula))

    def learn(
        self,
        sample: Sample,
        time_interactions: Mapping[str, str] | None = None,
        horizon: float | None = None,
        is_shrunken: bool = False,
    ) -> Matrices:
        """Fix the encoding by the training data, and return their matrices."""
        matrices = self._by_cause({design: design.learn(sample, horizon, is_shrunken) for design in self._distinct()})
        self.time_terms = TimeTerms(time_interactions, self._distinct(), sample)
        self._require_one_meaning(matrices)
        return matrices

    def to_formula(self, terms: list[tuple[int, str]]) -> Array | None:
        """The matrix that takes the coefficients of net powers, by (cause, name), to the formula's. Usually None."""
        mixings = {cause: design.mixing for cause, design in self.designs.items() if design.mixing is not None}
        causes = [cause for cause in mixings if cause in dict(terms)]
        if not causes:
            return None

        matrix = np.eye(len(terms))
        for cause in causes:
            names = self.designs[cause].names
            if not {(cause, name) for name in names} <= set(terms):
                raise _needs_centring(self.designs[cause])
            places = [terms.index((cause, name)) for name in names]
            matrix[np.ix_(places, places)] = mixings[cause]
        return matrix

    def fitted_formulas(self, causes: list[Any]) -> dict[str, Any]:
        """The option `formula` for a resample, if its transforms may have learnt anything."""
        formulas = {causes[cause]: design.encoder.fitted_formula for cause, design in self.designs.items()}
        if not any(isinstance(formula, FittedFormula) for formula in formulas.values()):
            return {}
        return {"formula": formulas if len(self._distinct()) > 1 else next(iter(formulas.values()))}

    def resampling_options(self, causes: list[Any]) -> dict[str, Any]:
        """The options `formula` and `time_interactions` for a resample, with what their transforms have learnt."""
        time_terms = {"time_interactions": self.time_terms.fitted_formulas} if self.time_terms else {}
        return self.fitted_formulas(causes) | time_terms

    def transform(self, frame: pd.DataFrame) -> Matrices:
        return self._by_cause({design: design.transform(frame) for design in self._distinct()})

    def profiles(self, data: Any) -> Profiles:
        """Encode raw values as the training data were; None gives the typical values."""
        frame = read_profiles(self.typical() if data is None else data)
        if not len(frame):
            raise ValueError("There are no rows to predict for.")
        with naming_all_faults(frame, lambda _: dict.fromkeys(self.typical(), True)):
            matrices = {design: design.transform(frame) for design in self._distinct()}
            strata = self.strata.encode(frame)
        for design, matrix in matrices.items():
            design.warn_if_extrapolating(matrix)
        return Profiles(frame, self._by_cause(matrices), strata)

    def typical(self) -> dict[Hashable, Any]:
        """Medians and commonest levels, in the largest stratum."""
        values = {name: value for design in self._distinct() for name, value in design.typical.items()}
        return values | self.strata.values(self._largest_stratum)

    def columns(self, matrices: Matrices) -> dict[str, tuple[Array, float, float]]:
        """Every distinct column of the designs by name, with its centre and scale."""
        columns: dict[str, tuple[Array, float, float]] = {}
        for cause, design in self.designs.items():
            columns |= zip(design.names, zip(matrices[cause].T, design.centres, design.scales))
        return columns

    def _require_one_meaning(self, matrices: Matrices) -> None:
        """Refuse a net power whose name stands for another column in a time interaction, or in another formula."""
        for cause, design in self.designs.items():
            if design.mixing is None:
                continue
            for place in np.flatnonzero(netted(design.mixing)):
                if place in self.time_terms.columns(design):
                    raise _needs_centring(design)
                name = design.names[place]
                same_name = [
                    matrices[other_cause][:, other.names.index(name)]
                    for other_cause, other in self.designs.items()
                    if name in other.names
                ]
                if not np.allclose(same_name, matrices[cause][:, place], rtol=0, atol=1e-6):
                    raise _needs_centring(design)

    def _distinct(self) -> list[Design]:
        return list(dict.fromkeys(self.designs.values()))

    def _by_cause(self, matrices: dict[Design, Array]) -> Matrices:
        return {cause: matrices[design] for cause, design in self.designs.items()}


def _needs_centring(design: Design) -> ValueError:
    assert design.mixing is not None
    names = np.array(design.names)[netted(design.mixing)]
    return ValueError(
        f"The terms {listing(names)} are too nearly collinear with those before them for this model. "
        "Centre the column first, as in I((year - 2000)**2), or use poly(year, 3)."
    )


def needs(options: Options, frame: pd.DataFrame) -> dict[Hashable, bool]:
    """Each column that a regression reads, and whether it must have a value in every row."""
    formula = options.formula
    if formula is None:
        return dict.fromkeys(frame.columns, True) | options.with_outcome(frame).needs(frame)
    formulas = formula.values() if isinstance(formula, Mapping) else [formula]
    return options.needs(frame) | {
        name: True for each in formulas for name in Encoder(each, "formula").columns_of(frame)
    }


def require_causes(sample: Sample) -> None:
    """Refuse a sample that has no failure, or no failure of a known cause."""
    name = sample.options.cause_col or sample.options.event_col
    if not sample.eligible.any() and not (sample.codes >= 0).any():
        raise ValueError(
            f"Column {sample.options.event_col!r} has no failures, so there is nothing to fit. Check censored=."
        )
    if not sample.causes:
        raise ValueError(
            f"Every cause in column {name!r} is unknown. Some must be known; or analyse all causes together."
        )
