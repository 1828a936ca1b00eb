"""The terms of a cause model or a missingness model."""

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.constants import FAILURES_FOR_RISK_SET_MEAN, FAILURES_FOR_STRATUM_TIME
from cpkit.exceptions import listing, warn
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.encoding import MAX_TERMS, Encoder
from cpkit.inputs.frames import as_names
from cpkit.inputs.powers import mixed
from cpkit.inputs.sample import Sample
from cpkit.missing.strata import StratumTerms
from cpkit.missing.terms import Terms
from cpkit.numerics.arrays import Array, require_room, standardise, take_rows

_SMALL_STRATUM = "small stratum's "


class FirstStageDesign(Stored, tag="first-stage design"):
    """A formula, or by default time + log(time) + covariates + strata + auxiliaries, on eligible failures.

    Attributes
    ----------
    names : list of str
        Those of the terms that all strata share, the intercept first.
    strata : StratumTerms or None
        Under the default terms, what the strata have to themselves.
    """

    def __init__(self, option: str, sample: Sample, covariates: Covariates | None) -> None:
        formula = getattr(sample.options, option)
        self._option, self._is_default, self._covariates = option, formula is None, covariates
        self.strata: StratumTerms | None = None
        self._has_risk_set_means, self._time_name = False, str(sample.options.time_col)
        self.encoder = Encoder(as_names(sample.options.auxiliary) if formula is None else formula, option)
        self._has_terms = formula is not None or bool(as_names(sample.options.auxiliary))
        failure_times = sample.failure_times
        self._least_time = np.min(failure_times[failure_times > 0], initial=np.inf) / 2

    def learn(self, sample: Sample, matrices: Matrices, rows: Array, fitted: Array, n_equations: int) -> Terms:
        """The terms of `rows`, of which those at the positions `fitted` will estimate the model."""
        outcomes = (sample.options.event_col, sample.options.cause_col)
        if used := [name for name in self.encoder.columns_of(sample.frame) if name in outcomes]:
            raise ValueError(f"{self._option} uses {listing(used)}, which is what it predicts. Leave it out.")
        counts, encoded = None if sample.counts is None else sample.counts[rows], np.empty((len(rows), 0))
        if self._has_terms:
            encoded = self.encoder.learn(self._frame(sample, rows), counts)[0]
        self._mixing = self.encoder.netting(encoded)
        n_covariates = len(self._covariates.columns(matrices)) if self._covariates and self._is_default else 0
        if self._is_default and len(sample.strata) > 1:
            worth = 1 - sample.records.take(rows).doubt * (self._option == "cause_formula")
            self.strata = strata = StratumTerms(
                sample, rows, worth, FAILURES_FOR_STRATUM_TIME[self._option] * (n_equations + 1)
            )
            needed = FAILURES_FOR_RISK_SET_MEAN * (n_covariates + 1) * n_equations
            self._has_risk_set_means = n_covariates > 0 and strata.n_fitted[strata.is_small].sum() >= needed
        self._require_room(sample, n_covariates * (1 + self._has_risk_set_means), n_equations)
        terms = self._terms(sample, matrices, rows, encoded)
        matrix = _stack([values for values, _, _ in terms.values()], len(rows))
        self._centres, self._scales = standardise(matrix[:, 1:], sample.weights[rows])
        self._kept = self._identified(["Intercept", *terms], matrix, take_rows(matrix, fitted))
        kept = self._kept[1:]
        self.names = ["Intercept", *np.array(list(terms), dtype=object)[kept]]
        centres, scales = (np.array([term[part] for term in terms.values()]) for part in (1, 2))
        # From coefficients on the standardised matrix to the user's.
        self.to_raw = np.diag(np.r_[1, 1 / (scales * self._scales)[kept]])
        self.to_raw[0, 1:] = -((centres + scales * self._centres) / (scales * self._scales))[kept]
        if self._mixing is not None:
            self.to_raw[1:] = self._mixing @ self.to_raw[1:]
        if strata_terms := self.departing_strata:
            strata_terms.learn(sample, rows, matrix[:, :3])
        return self._with_strata(sample, rows, matrix)

    def transform(self, sample: Sample, matrices: Matrices, rows: Array) -> Terms:
        """The terms of some rows of new data."""
        self.encoder.require_row_wise()
        if self._is_default and self._covariates is not None:
            self._covariates.time_terms.require_row_wise()
        terms = self._terms(sample, matrices, rows, self.encoder.transform(self._frame(sample, rows)))
        matrix = _stack([values for values, _, _ in terms.values()], len(rows))
        matrix[:, 1:] = (matrix[:, 1:] - self._centres) / self._scales
        return self._with_strata(sample, rows, matrix)

    @property
    def departing_strata(self) -> StratumTerms | None:
        """The `strata`, if any of them has terms of its own."""
        return self.strata if self.strata is not None and self.strata.widths.any() else None

    @property
    def described(self) -> list[str]:
        """The terms short of the intercept, with those of the strata in a few words."""
        if (strata := self.departing_strata) is None:
            return self.names[1:]
        widths = strata.widths[strata.block_of[~strata.is_small]]
        return [f"strata ({len(widths):,} with an intercept, {np.sum(widths > 1):,} with time terms)", *self.names[1:]]

    def time_coefficients(self, standardised: Array) -> pd.DataFrame:
        """From coefficients of the default intercept, time and log(time), one set a row, to the user's."""
        slopes = standardised[:, 1:] / self._scales[:2]
        values = np.column_stack([standardised[:, 0] - slopes @ self._centres[:2], slopes])
        return pd.DataFrame(values, columns=["Intercept", self._time_name, f"log({self._time_name})"])

    def _with_strata(self, sample: Sample, rows: Array, matrix: Array) -> Terms:
        shared = matrix if self._kept.all() else np.asfortranarray(matrix[:, self._kept])
        if (strata := self.departing_strata) is None:
            return Terms(rows, shared)
        return Terms(rows, shared, *strata.transform(sample, rows, matrix[:, :3]))

    def _frame(self, sample: Sample, rows: Array) -> pd.DataFrame:
        """Some rows, whose durations are tied as the sample's are, and also called time if that name is free."""
        frame, name = sample.frame.iloc[rows].copy(deep=False), sample.options.duration_col
        if name is not None and frame[name].dtype == float:
            frame[name] = sample.durations[rows]
        if "time" not in frame.columns:
            frame["time"] = sample.durations[rows]
        return frame

    def _terms(
        self, sample: Sample, matrices: Matrices, rows: Array, encoded: Array
    ) -> dict[str, tuple[Array, float, float]]:
        """Each term's values, with the centre and scale that they already have."""
        own = {name: (values, 0.0, 1.0) for name, values in zip(self.encoder.names, mixed(encoded, self._mixing).T)}
        if not self._is_default:
            return own
        name, times = sample.options.time_col, sample.durations[rows]
        logs = np.log(np.maximum(times, self._least_time)) if np.isfinite(self._least_time) else times
        terms = {f"{name}": (times, 0.0, 1.0), f"log({name})": (logs, 0.0, 1.0)}
        if self._covariates is not None:
            columns = self._covariates.columns(matrices)
            for term, (values, centre, scale) in columns.items():
                terms.setdefault(term, (values[rows], centre, scale))
            # An effect on a hazard that changes with time changes the odds of the cause with time too.
            for cause, design in self._covariates.designs.items() if self._covariates.time_terms else ():
                varying = self._covariates.time_terms.at_failures(design, matrices[cause][rows], times)
                terms |= {term: (values, 0.0, 1.0) for term, values in varying.items()}
            if self.strata is not None and self._has_risk_set_means:
                means = self.strata.risk_set_means(
                    sample, rows, np.array([values for values, _, _ in columns.values()]).T
                )
                terms |= {
                    f"{_SMALL_STRATUM}mean {term}": (m, 0.0, columns[term][2]) for term, m in zip(columns, means.T)
                }
                terms[f"{_SMALL_STRATUM}1 / at risk"] = means[:, -1], 0.0, 1.0
        return terms | own

    def _require_room(self, sample: Sample, n_covariates: int, n_equations: int) -> None:
        size = 1 + len(self.encoder.names) + 2 * self._is_default + n_covariates
        remedy = f"Give a {self._option} with fewer terms."
        if size * n_equations > MAX_TERMS:
            raise ValueError(
                f"{self._option} is too large: {size * n_equations:,} coefficients, of {MAX_TERMS:,} allowed. {remedy}"
            )
        require_room(len(sample.codes), size * n_equations, f"The influence of {self._option}", remedy)

    def _identified(self, names: list[str], applied: Array, fitted: Array) -> Array:
        kept = _independent(fitted)
        if kept.all():
            return kept
        if not self._is_default:
            raise ValueError(
                f"The term {listing(np.array(names)[~kept])} of {self._option} is constant, or collinear with "
                "those before it, among the failures that the model is fitted to. Leave it out."
            )
        lost = _independent(applied) & ~kept
        lost[:3] = False  # with few distinct times, their terms go quietly
        lost &= ~np.char.startswith(names, _SMALL_STRATUM)
        if lost.any():
            warn(
                f"The failures of known cause cannot estimate the term {listing(np.array(names)[lost])}, so the "
                f"cause model leaves it out and borrows from other rows. Check this, or give a {self._option}."
            )
        return kept


def _stack(columns: list[Array], n_rows: int) -> Array:
    return np.array([np.ones(n_rows), *columns], dtype=float).T


def _independent(matrix: Array) -> Array:
    """A mask of the columns that are not combinations of those before them."""
    gram = matrix.T @ matrix
    kept, factor = np.zeros(len(gram), dtype=bool), np.zeros_like(gram)
    for place in range(len(gram)):
        remainder = gram[place:, place] - factor[place:, :place] @ factor[place, :place]
        if remainder[0] > 1e-10 * max(gram[place, place], 1.0):
            kept[place], factor[place:, place] = True, remainder / np.sqrt(remainder[0])
    return kept
