"""A Brier score on which candidate models can be compared, though each is scored alone."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from cpkit.exceptions import collected_warnings
from cpkit.inputs.frames import as_names
from cpkit.inputs.options import Options
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.variables import Variable
from cpkit.numerics.arrays import Array
from cpkit.validation.data import ValidationData
from cpkit.validation.defaults import with_defaults
from cpkit.validation.measures import brier
from cpkit.validation.scoring import _read_sample, _read_times


def comparable_brier(
    fitter: Any, frame: pd.DataFrame, outcome: Mapping[str, Hashable], risks: Array, time: Array, cause: Any
) -> float:
    """The Brier score of a fitter's `risks`, under shares and weights that depend on the frame alone.

    `validate` puts a model's risks in its cause model. Here that would let each candidate share out the unknown causes
    in its own favour, so the frame's columns take their place. `outcome` names the columns of durations and events.
    """
    options = with_defaults(Options.among({**outcome, "cause_model": "linear"}), [fitter], frame)
    columns = [*options.free_columns(frame), *as_names(options.auxiliary), *as_names(options.censoring_strata)]
    usable = [name for name in dict.fromkeys(columns) if _can_be_a_term(frame[name])]
    sample = _read_sample(frame, replace(options, auxiliary=usable), [fitter])

    data = ValidationData(sample, cause_index(cause, sample.causes), _read_times(time, sample), risks={})
    return float(brier(data.outcome(0), risks).estimate)


def _can_be_a_term(values: pd.Series) -> bool:
    """Whether a column is complete, and holds numbers or levels. One that no formula uses need not."""
    try:
        with collected_warnings():
            Variable.learn(values)
    except (ValueError, TypeError):
        return False
    return True
