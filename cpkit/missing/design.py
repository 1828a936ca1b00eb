"""The terms of a cause model or a missingness model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from cpkit._storage import Stored
from cpkit.constants import (
    FAILURES_FOR_RISK_SET_MEAN,
    FAILURES_FOR_STRATUM_TIME,
    FAILURES_WITHOUT_RIDGE,
    RIDGE_PRIOR_VARIANCE,
)
from cpkit.exceptions import listing, warn
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.encoding import MAX_TERMS, Encoder
from cpkit.inputs.frames import as_names
from cpkit.inputs.powers import mixed
from cpkit.inputs.sample import Sample
from cpkit.inputs.variables import Variable
from cpkit.missing.candidate_terms import AddedTerms
from cpkit.missing.predictors import Source
from cpkit.missing.strata import StratumTerms
from cpkit.missing.terms import Terms, independent_columns
from cpkit.numerics.arrays import Array, require_room, standardise, take_rows

_SMALL_STRATUM = "small stratum's "  # starts the name of each term that describes a small stratum's risk set


class FirstStageDesign(Stored, tag="first-stage design"):
    """The terms of a first-stage model, learnt from the eligible failures.

    They come from a formula, or by default are time + log(time) + covariates + strata + auxiliaries.

    Attributes
    ----------
    names : list of str
        The names of the terms that all strata share, the intercept first.
    strata : StratumTerms or None
        Under the default terms, what the strata have to themselves.
    added : AddedTerms or None
        The terms that a cause model has gained. They come last among the `names`.
    has_ridge : bool
        Whether the terms were too many for the failures, and took a penalty.
    """

    added: AddedTerms | None = None
    has_ridge = False

    def __init__(self, option: str, sample: Sample, covariates: Covariates | None) -> None:
        formula = getattr(sample.options, option)
        auxiliaries = as_names(sample.options.auxiliary)
        self._option = option
        self._is_default = formula is None
        self._covariates = covariates
        self.strata: StratumTerms | None = None
        self._has_risk_set_means = False
        self._time_name = str(sample.options.time_col)
        self.encoder = Encoder(auxiliaries if formula is None else formula, option)
        self._has_terms = formula is not None or bool(auxiliaries)

        # A failure at time 0 has no logarithm, so half the first positive time stands in for it.
        failure_times = sample.failure_times
        self._least_time = np.min(failure_times[failure_times > 0], initial=np.inf) / 2

    def learn(
        self, sample: Sample, matrices: Matrices, rows: Array, fitted: Array, n_equations: int, may_shrink: bool = False
    ) -> Terms:
        """The terms of `rows`, of which those at the positions `fitted` will estimate the model.

        If it `may_shrink`, a default model with too many terms takes a ridge.
        """
        encoded = self._learn_encoding(sample, matrices, rows, n_equations)

        # Standardise the terms, and keep those that the fitted rows can estimate.
        terms = self._terms(sample, matrices, rows, encoded)
        matrix = _stack([values for values, _, _ in terms.values()], len(rows))
        self._centres, self._scales = standardise(matrix[:, 1:], sample.weights[rows])
        varies = np.asarray(matrix.any(axis=0))
        ridge = self._ridge(sample, rows, varies, n_equations) if may_shrink and self._is_default else None
        self.has_ridge = ridge is not None
        if ridge is None:
            self._kept = self._identified(["Intercept", *terms], matrix, take_rows(matrix, fitted))
        else:
            self._kept = varies
        kept = self._kept[1:]
        self.names = ["Intercept", *np.array(list(terms), dtype=object)[kept]]

        # `to_raw` takes coefficients on the standardised matrix to the user's. A covariate was standardised twice:
        # by the regression, and again here.
        centres = np.array([centre for _, centre, _ in terms.values()])
        scales = np.array([scale for _, _, scale in terms.values()])
        total_centres = centres + scales * self._centres
        total_scales = scales * self._scales
        self.to_raw = np.diag(np.r_[1, 1 / total_scales[kept]])
        self.to_raw[0, 1:] = -(total_centres / total_scales)[kept]
        if self._mixing is not None:
            self.to_raw[1:] = self._mixing @ self.to_raw[1:]

        # The first three columns are the intercept, time and log(time), in which strata may depart.
        if strata_terms := self.departing_strata:
            strata_terms.learn(sample, rows, matrix[:, :3])
        return replace(self._with_strata(sample, rows, matrix), ridge=ridge)

    def transform(self, sample: Sample, matrices: Matrices, rows: Array) -> Terms:
        """The terms of some rows of new data."""
        terms = self._terms(sample, matrices, rows, self._encoded(sample, rows))
        matrix = _stack([values for values, _, _ in terms.values()], len(rows))
        matrix[:, 1:] = (matrix[:, 1:] - self._centres) / self._scales
        found = self._with_strata(sample, rows, matrix)
        return self.added.extend(found, sample) if self.added else found

    def sources(self, sample: Sample, others: Sequence[Variable]) -> list[Source]:
        """What further terms could be made of: the model's variables, the covariates, `others`, strata and time."""
        regression = [design.encoder for design in self._covariates.designs.values()] if self._covariates else []
        encoders = [*dict.fromkeys(regression), self.encoder]
        terms = {term for encoder in (encoders if self._is_default else [self.encoder]) for term in encoder.terms}
        variables = {variable.name: variable for variable in others}
        variables |= {variable.name: variable for encoder in encoders for variable in encoder.variables}

        # The time and the strata are sources of their own kinds, even where a formula names their columns.
        apart = [sample.options.time_col, *sample.strata.columns]
        sources = [
            Source(str(name), variable, is_modelled=not terms.isdisjoint([str(name), f"C({name})"]))
            for name, variable in variables.items()
            if name in sample.frame.columns and name not in apart
        ]
        if len(sample.strata) > 1:
            sources.append(Source(" and ".join(map(str, sample.strata.columns)), sample.strata, self._is_default))
        if np.isfinite(self._least_time):
            name = f"log({self._time_name})"
            sources.append(Source(name, None, self._is_default, is_time=True, least_time=self._least_time))

        # A number that is one of the terms need not be read, or kept, a second time.
        places = {name: place for place, name in enumerate(self.names) if place}
        for at, source in enumerate(sources):
            if (place := places.get(source.name)) and not source.is_category:
                sources[at] = replace(source, origin=place, is_modelled=True, unit=1 / self.to_raw[place, place])
        return sources

    def add(self, added: AddedTerms) -> None:
        """Put some more terms after those that were learnt."""
        self.added = added
        centres, scales = added.centres_and_scales()
        self.to_raw = block_diag(self.to_raw, np.diag(1 / scales))
        self.to_raw[0, len(self.names) :] = -centres / scales
        self.names = [*self.names, *added.names]

    @property
    def departing_strata(self) -> StratumTerms | None:
        """The `strata`, if any of them has terms of its own."""
        return self.strata if self.strata is not None and self.strata.widths.any() else None

    @property
    def described(self) -> list[str]:
        """The names of the terms other than the intercept, with the strata's own terms in a few words."""
        names = self.names[1:]
        if self.has_ridge:
            names = [f"a ridge on {len(names)} terms"]
        strata = self.departing_strata
        if strata is None:
            return names
        widths = strata.widths[strata.block_of[~strata.is_small]]
        return [f"strata ({len(widths):,} with an intercept, {np.sum(widths > 1):,} with time terms)", *names]

    def time_coefficients(self, standardised: Array) -> pd.DataFrame:
        """Put standardised coefficients of the intercept, time and log(time) on the user's scale, one set a row."""
        slopes = standardised[:, 1:] / self._scales[:2]
        values = np.column_stack([standardised[:, 0] - slopes @ self._centres[:2], slopes])
        return pd.DataFrame(values, columns=["Intercept", self._time_name, f"log({self._time_name})"])

    def _learn_encoding(self, sample: Sample, matrices: Matrices, rows: Array, n_equations: int) -> Array:
        """Fix the encoder and the strata's terms by some rows, and give the encoder's matrix."""
        outcomes = (sample.options.event_col, sample.options.cause_col)
        if used := [name for name in self.encoder.columns_of(sample.frame) if name in outcomes]:
            raise ValueError(f"{self._option} uses {listing(used)}, which is what it predicts. Leave it out.")

        # Encode the formula, or else the auxiliaries.
        counts = None if sample.counts is None else sample.counts[rows]
        encoded = np.empty((len(rows), 0))
        if self._has_terms:
            encoded = self.encoder.learn(self._frame(sample, rows), counts)[0]
        self._mixing = self.encoder.netting(encoded)

        # Decide what the strata add, and refuse a model that is too large before its matrix is made.
        n_covariates = len(self._covariates.columns(matrices)) if self._covariates and self._is_default else 0
        if self._is_default and len(sample.strata) > 1:
            self._choose_stratum_terms(sample, rows, n_covariates, n_equations)
        self._require_room(sample, n_covariates, n_equations)
        return encoded

    def _encoded(self, sample: Sample, rows: Array) -> Array:
        """The encoder's matrix of some rows of new data."""
        self.encoder.require_row_wise()
        if self._is_default and self._covariates is not None:
            self._covariates.time_terms.require_row_wise()
        return self.encoder.transform(self._frame(sample, rows))

    def _choose_stratum_terms(self, sample: Sample, rows: Array, n_covariates: int, n_equations: int) -> None:
        """Decide which strata have terms of their own, and whether the small strata's risk sets join the model."""
        # A cause in doubt tells the cause model less than a known one. Every failure informs the missingness model.
        worth = 1 - sample.records.take(rows).doubt if self._option == "cause_formula" else np.ones(len(rows))
        for_time = FAILURES_FOR_STRATUM_TIME[self._option] * (n_equations + 1)
        self.strata = strata = StratumTerms(sample, rows, worth, for_time)
        needed = FAILURES_FOR_RISK_SET_MEAN * (n_covariates + 1) * n_equations
        self._has_risk_set_means = n_covariates > 0 and strata.n_fitted[strata.is_small].sum() >= needed

    def _with_strata(self, sample: Sample, rows: Array, matrix: Array) -> Terms:
        """The kept columns of a standardised matrix, together with any terms that the strata have to themselves."""
        shared = matrix if self._kept.all() else np.asfortranarray(matrix[:, self._kept])
        strata = self.departing_strata
        if strata is None:
            return Terms(rows, shared)
        return Terms(rows, shared, *strata.transform(sample, rows, matrix[:, :3]))

    def _frame(self, sample: Sample, rows: Array) -> pd.DataFrame:
        """Some rows, whose durations are tied as the sample's are, and also called time if that name is free."""
        frame = sample.frame.iloc[rows].copy(deep=False)
        name = sample.options.duration_col
        if name is not None and frame[name].dtype == float:
            frame[name] = sample.durations[rows]
        if "time" not in frame.columns:
            frame["time"] = sample.durations[rows]
        return frame

    def _terms(
        self, sample: Sample, matrices: Matrices, rows: Array, encoded: Array
    ) -> dict[str, tuple[Array, float, float]]:
        """Each term's values, with the centre and scale that they already have."""
        encoded_terms = {
            name: (values, 0.0, 1.0) for name, values in zip(self.encoder.names, mixed(encoded, self._mixing).T)
        }
        if not self._is_default:
            return encoded_terms

        # The default terms are time and log(time), then the covariates, and last the encoded auxiliaries.
        name = sample.options.time_col
        times = sample.durations[rows]
        logs = np.log(np.maximum(times, self._least_time)) if np.isfinite(self._least_time) else times
        terms = {f"{name}": (times, 0.0, 1.0), f"log({name})": (logs, 0.0, 1.0)}
        if self._covariates is None:
            return terms | encoded_terms
        columns = self._covariates.columns(matrices)
        for term, (values, centre, scale) in columns.items():
            terms.setdefault(term, (values[rows], centre, scale))

        # An effect on a hazard that changes with time changes the odds of the cause with time too.
        if self._covariates.time_terms:
            for cause, design in self._covariates.designs.items():
                varying = self._covariates.time_terms.at_failures(design, matrices[cause][rows], times)
                terms |= {term: (values, 0.0, 1.0) for term, values in varying.items()}

        # A small stratum has no intercept of its own, so its risk set describes it.
        if self.strata is not None and self._has_risk_set_means:
            means = self.strata.risk_set_means(sample, rows, np.array([values for values, _, _ in columns.values()]).T)
            for (term, (_, _, scale)), mean in zip(columns.items(), means.T):
                terms[f"{_SMALL_STRATUM}mean {term}"] = mean, 0.0, scale
            terms[f"{_SMALL_STRATUM}1 / at risk"] = means[:, -1], 0.0, 1.0
        return terms | encoded_terms

    def _require_room(self, sample: Sample, n_covariates: int, n_equations: int) -> None:
        """Refuse a model that has too many coefficients, or whose influence would not fit in memory."""
        size = 1 + len(self.encoder.names) + n_covariates
        if self._is_default:
            size += 2  # time and log(time)
        if self._has_risk_set_means:
            size += n_covariates
        remedy = f"Give a {self._option} with fewer terms."
        if size * n_equations > MAX_TERMS:
            raise ValueError(
                f"{self._option} is too large: {size * n_equations:,} coefficients, of {MAX_TERMS:,} allowed. {remedy}"
            )
        require_room(len(sample.codes), size * n_equations, f"The influence of {self._option}", remedy)

    def _ridge(self, sample: Sample, rows: Array, kept: Array, n_equations: int) -> Array | None:
        """The penalty on each of the `kept` default terms, or None if the failures are enough to estimate them."""
        codes = sample.codes[rows]
        counts = sample.subject_counts[rows]
        if self._option == "cause_formula":
            by_outcome = np.bincount(codes[codes >= 0], counts[codes >= 0])
        else:
            by_outcome = np.bincount(codes >= 0, counts)
        if by_outcome.sum() - by_outcome.max() >= FAILURES_WITHOUT_RIDGE * kept[1:].sum() * n_equations:
            return None

        # The penalty is a normal prior. Time and log(time) each have its whole variance, and the others share it.
        sharing = np.r_[0, 1, 1, np.full(len(kept) - 3, kept[3:].sum())]
        subject_weight = sample.weights[rows].sum() / counts.sum()
        return 2 * subject_weight * sharing[kept] / RIDGE_PRIOR_VARIANCE

    def _identified(self, names: list[str], applied: Array, fitted: Array) -> Array:
        """A mask of the terms that the `fitted` rows can estimate. In a user's formula, any other is refused."""
        kept = independent_columns(fitted)
        if kept.all():
            return kept
        if not self._is_default:
            raise ValueError(
                f"The term {listing(np.array(names)[~kept])} of {self._option} is constant, or collinear with "
                "those before it, among the failures that the model is fitted to. Leave it out."
            )

        # Warn of a dropped term only if it would have mattered in the rows that the model is `applied` to.
        lost = independent_columns(applied) & ~kept
        lost[:3] = False  # with few distinct times, their terms go quietly
        lost &= ~np.char.startswith(names, _SMALL_STRATUM)
        if lost.any():
            warn(
                f"The failures of known cause cannot estimate the term {listing(np.array(names)[lost])}, so the "
                f"cause model leaves it out and borrows from other rows. Check this, or give a {self._option}."
            )
        return kept


def _stack(columns: list[Array], n_rows: int) -> Array:
    """A matrix of an intercept and some columns."""
    return np.array([np.ones(n_rows), *columns], dtype=float).T
