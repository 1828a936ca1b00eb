"""Residuals and the check of proportional hazards, for the Cox and Fine–Gray fitters."""

from typing import Any

import numpy as np
import pandas as pd

from cpkit._lifelines import is_testing_proportional_hazards
from cpkit.core.arrays import Array
from cpkit.exceptions import checked_options, collected_warnings, one_of
from cpkit.fitters import residuals
from cpkit.fitters.assumptions import ProportionalHazardsCheck
from cpkit.fitters.hazard_model import HazardModel
from cpkit.fitters.regression import RegressionMixin
from cpkit.inputs.sample import Sample


class DiagnosticsMixin(RegressionMixin):
    """What is asked of a fit together with its training data."""

    _models: dict[int, HazardModel]
    _digest: Array

    @checked_options
    def compute_residuals(
        self, df: Any = None, kind: str | None = None, cause: Any = None, *, training_dataframe: Any = None
    ) -> pd.DataFrame:
        """Residuals of the training data, in the order of its rows.

        Parameters
        ----------
        df : DataFrame
            lifelines' name for it, `training_dataframe`, is accepted too.
        kind : {"martingale", "schoenfeld", "scaled_schoenfeld", "score", "delta_beta"}
            Schoenfeld residuals are given for failures alone, each times its share in the cause.
            Score and delta-beta residuals are weighted and include the first stage's influence.
        cause : label, optional
            By default all, under a level for the cause on the columns.
        """
        one_of("kind", kind, residuals.KINDS)
        if is_testing_proportional_hazards():
            raise TypeError("lifelines' test is not valid for competing risks. Use this fit's check_assumptions.")
        sample, order = self._training_rows(training_dataframe if df is None else df)
        causes = self._some_causes(cause)
        tables = [residuals.table(self._models[index], str(kind), sample, order, len(causes) == 1) for index in causes]
        if len(causes) == 1:
            return tables[0]
        return pd.concat(tables, axis=1, keys=[self.causes_[index] for index in causes], names=["cause"])

    @checked_options
    def check_assumptions(
        self,
        training_df: Any,
        advice: bool = True,
        show_plots: bool = False,
        p_value_threshold: float = 0.01,
        plot_n_bootstraps: int = 0,
        columns: Any = None,
        raise_on_fail: bool = False,
        *,
        time_transform: str = "rank",
    ) -> ProportionalHazardsCheck:
        """Test, for each coefficient, that its effect does not change with time.

        It is the score test for an interaction with time, under the sandwich variance, so it holds
        with unknown causes, weights and clusters.

        Parameters
        ----------
        training_df : DataFrame
        advice : bool
            Whether to print the table, and what to do about any term that fails.
        show_plots : bool
            Whether to draw the scaled Schoenfeld residuals, as the result's `plot` does.
        p_value_threshold : float
        plot_n_bootstraps : int
            How many smooths of resampled residuals to draw behind the main one.
        columns : optional
            Covariates, causes or (cause, covariate) pairs; by default all.
        raise_on_fail : bool
            Whether a p-value below the threshold raises lifelines' `ProportionalHazardAssumptionError`.
        time_transform : {"rank", "km", "identity", "log"}

        Returns
        -------
        ProportionalHazardsCheck
            A `StatisticalResult` with a `summary` by (cause, covariate) and a `plot`.
        """
        self._training_rows(training_df)
        positions = range(len(self._terms)) if columns is None else self._positions(columns)
        terms = [self._terms[position] for position in positions]
        check = ProportionalHazardsCheck(self._models, self.causes_, terms, time_transform, self._time_label)
        if show_plots:
            check.plot(n_bootstraps=plot_n_bootstraps)
        check._advise(p_value_threshold, advice, raise_on_fail)
        return check

    def _training_rows(self, df: Any) -> tuple[Sample, Array]:
        """The frame as a sample, and where each of its rows stood in the fit."""
        sample = self._read(df)
        matrices = self._covariates.transform(sample.frame)
        given = [matrices[cause] for cause in self._models]
        fitted = [model.likelihood.covariates for model in self._models.values()]
        return sample, residuals.match_rows(
            np.column_stack([sample.durations, self._row_digest(sample), *given]),
            np.column_stack([self.durations, self._digest, *fitted]),
        )

    def _row_digest(self, sample: Sample) -> Array:
        """A number that differs between rows which the fit treats differently, times and covariates apart."""
        roles, fits = sample.roles, (self.cause_model_, self.missingness_model_)
        names = [name for option, name in roles.named() if option in residuals.DISTINGUISHING]
        names += [v.name for fit in fits if fit for v in fit._design.encoder.variables if v.name in sample.frame]
        digest = pd.util.hash_pandas_object(sample.frame[names], index=False).to_numpy() if names else np.uint64(0)
        return (digest % np.uint64(2**20)).astype(float) * (len(sample.causes) + 2) + sample.codes

    def _read(self, df: Any) -> Sample:
        """New data, or the training data again, read as the training data were."""
        with collected_warnings():  # they were given at the fit
            return Sample(df, self._roles, self.causes_)
