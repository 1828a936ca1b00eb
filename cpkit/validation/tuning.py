"""A Brier score on which candidate models can be compared, though each is scored alone."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from cpkit.exceptions import collected_warnings
from cpkit.fitting.provenance import Provenance
from cpkit.fitting.reading import share_causes
from cpkit.inputs.frames import as_names
from cpkit.inputs.options import Options
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.variables import Variable
from cpkit.missing.first_stage import Method
from cpkit.numerics.arrays import Array
from cpkit.validation.data import ValidationData
from cpkit.validation.defaults import with_defaults
from cpkit.validation.follow_up import with_censoring
from cpkit.validation.measures import brier
from cpkit.validation.scoring import read_horizons, read_outcomes


def comparable_brier(
    fitter: Any, frame: pd.DataFrame, outcome: Mapping[str, Hashable], risks: Array, time: Array, cause: Any
) -> float:
    """The Brier score of a fitter's `risks`, under shares and weights that depend on the frame alone.

    `validate` puts a model's risks in its cause model. Here that would let each candidate share out the unknown causes
    in its own favour, so the frame's columns take their place. `outcome` names the columns of durations and events.
    """
    fitted = [Provenance.of(fitter._results)]
    options = with_defaults(Options.among({**outcome, "cause_model": "linear"}), fitted, frame)
    columns = [*options.free_columns(frame), *as_names(options.auxiliary), *as_names(options.censoring_strata)]
    usable = [name for name in dict.fromkeys(columns) if _can_be_a_term(frame[name])]
    sample = read_outcomes(frame, replace(options, auxiliary=usable), fitted)
    horizons = read_horizons(time, sample)
    sample = with_censoring(sample, options.censoring_formula, {}, horizons)

    # The columns may outnumber a fold's failures, so the cause model may take a ridge, as a penalised fit's does.
    data = ValidationData(sample, cause_index(cause, sample.causes), horizons, risks={})
    cohort = share_causes(sample, Method(is_shrunken=True)).cohort
    return float(brier(data.outcome(0, cohort), risks).estimate)


def _can_be_a_term(values: pd.Series) -> bool:
    """Whether a column is complete, and holds numbers or levels. One that no formula uses need not."""
    try:
        with collected_warnings():
            Variable.learn(values)
    except (ValueError, TypeError):
        return False
    return True
