"""The first stage when the cause model is a classifier."""

import numpy as np
import pandas as pd

from cpkit.core import CountingProcess
from cpkit.inputs.covariates import Matrices
from cpkit.inputs.outcomes import UNKNOWN
from cpkit.inputs.sample import Sample
from cpkit.missing.cause_model import with_shares_at
from cpkit.missing.cross_fitting import ClassifierFit, Folds, augmented_shares
from cpkit.missing.design import FirstStageDesign
from cpkit.missing.first_stage import FirstStage, Method, seen_causes
from cpkit.numerics.arrays import Array, require_room, standardise


class ClassifierInputs(FirstStageDesign, tag="classifier inputs"):
    """The terms of a first-stage model as a classifier's inputs. None is dropped, and large strata have indicators.

    A term with two values is 0 or 1, and any other is standardised.
    """

    def learn_table(self, sample: Sample, matrices: Matrices, rows: Array) -> pd.DataFrame:
        """Fix the encoding by the eligible failures, and give their inputs."""
        encoded = self._learn_encoding(sample, matrices, rows, n_equations=1)
        columns = self._columns(sample, matrices, rows, encoded)
        if not columns:
            raise ValueError(f"{self._option} has no terms, and a classifier needs some inputs. Name them in it.")
        self.names = list(columns)

        matrix = np.array(list(columns.values()), dtype=float).T
        least, greatest = matrix.min(axis=0), matrix.max(axis=0)
        is_binary = ((matrix == least) | (matrix == greatest)).all(axis=0) & (least < greatest)
        centres, scales = standardise(matrix, sample.weights[rows])
        self._centres = np.where(is_binary, least, centres)
        self._scales = np.where(is_binary, greatest - least, scales)
        return self._table(columns)

    def table(self, sample: Sample, matrices: Matrices, rows: Array) -> pd.DataFrame:
        """The inputs of some rows of new data."""
        return self._table(self._columns(sample, matrices, rows, self._encoded(sample, rows)))

    @property
    def described(self) -> list[str]:
        return self.names

    def _columns(self, sample: Sample, matrices: Matrices, rows: Array, encoded: Array) -> dict[str, Array]:
        columns = {name: values for name, (values, _, _) in self._terms(sample, matrices, rows, encoded).items()}
        if self.strata is not None:
            strata = self.strata.strata
            large = np.flatnonzero(~self.strata.is_small).tolist()
            require_room(len(rows), len(large), "The classifier's inputs", f"Give a {self._option} without the strata.")
            codes = strata.encode(sample.frame)[rows]
            columns |= {strata.name(stratum): codes == stratum for stratum in large}
        return columns

    def _table(self, columns: dict[str, Array]) -> pd.DataFrame:
        """The inputs under names without square brackets, which some classifiers refuse."""
        values = (np.array(list(columns.values()), dtype=float).T - self._centres) / self._scales
        names = pd.Index(self.names).str.replace(r"\[T\.(.*?)\]", r"=\1", regex=True)
        return pd.DataFrame(values, columns=names.str.replace("[", "(").str.replace("]", ")"))


class ClassifierStage(FirstStage, tag="classifier first stage"):
    """Copies of a classifier learn the causes and whether they are known, and give shares as AIPW does.

    The shares are held fixed in the influence. `cause_model` and `missingness_model` stay None.
    """

    _rows = np.empty(0, dtype=np.intp)  # the eligible failures

    def _share(self, sample: Sample, method: Method, matrices: Matrices, rows: Array, offsets: Array) -> None:
        seen_causes(sample, rows)  # for its warning of any cause that is never seen
        self.method = "aipw"
        self._rows = rows

        # Without a formula of its own, the model for whether a cause is known has the inputs of the cause model.
        names = ["cause"] if sample.options.missingness_formula is None else ["cause", "missingness"]
        designs = {name: ClassifierInputs(f"{name}_formula", sample, self._covariates) for name in names}
        tables = [design.learn_table(sample, matrices, rows) for design in designs.values()]
        self._designs.update(designs)
        self._warn_if_auxiliaries_unused(sample)

        # Both models use the same folds.
        folds = Folds(sample, rows, tables, method.random_state)
        codes = sample.codes[rows]
        causes = pd.Index(sample.causes, name="cause", tupleize_cols=False)
        outcomes = pd.Index(["known", "unknown"], name="outcome")
        self.cause_fit = ClassifierFit(sample, rows, tables[0], codes, causes, folds)
        self.missingness_fit = ClassifierFit(sample, rows, tables[-1], 1 * (codes == UNKNOWN), outcomes, folds)

        observed = codes == np.arange(len(causes))[:, None]
        shares = augmented_shares(observed, self.cause_fit, self.missingness_fit, sample.weights[rows])
        self.process = with_shares_at(self.process, rows, shares)

    @property
    def header(self) -> dict[str, str]:
        fits = {"cause classifier": self.cause_fit, "missingness classifier": self.missingness_fit}
        return {name: fit.description for name, fit in fits.items() if isinstance(fit, ClassifierFit)}

    def applied_to(self, sample: Sample, matrices: Matrices) -> CountingProcess:
        Method("aipw").require_records(sample)
        unknown = np.flatnonzero(sample.eligible & (sample.codes == UNKNOWN))
        design = self._designs.get("cause")
        if not (len(unknown) and isinstance(self.cause_fit, ClassifierFit) and isinstance(design, ClassifierInputs)):
            return super().applied_to(sample, matrices)
        shares = self.cause_fit.predict(design.table(sample, matrices, unknown))
        return with_shares_at(sample.process(), unknown, shares)

    def fill(self, probabilities: Array) -> None:
        if isinstance(self.cause_fit, ClassifierFit):
            is_unknown = np.isnan(probabilities[self._rows, 0])
            probabilities[self._rows[is_unknown]] = self.cause_fit.held_out().T[is_unknown]
