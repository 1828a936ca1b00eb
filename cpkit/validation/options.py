"""How to read the validation data, where the fitters can say and the user has not."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from cpkit.exceptions import listing
from cpkit.fitting.refit import Refit, record_of
from cpkit.fitting.regression import Regression
from cpkit.inputs.frames import as_names

_COLUMNS = ("duration_col", "event_col", "cause_col", "eligible_col", "entry_col", "weights_col", "cluster_col")
_LISTS = ("auxiliary", "censoring_strata")
_VALUES = ("censored", "unknown", "candidates", "misclassification", "weight_type", "cause_offset")
# The options that mean the same to a fit. Its cause_formula does not: the validation's model has the risks in it.
SHARED_WITH_FITS = (*_COLUMNS, *_VALUES, "auxiliary")


def with_defaults(options: Mapping[str, Any], fitted: list[Any], frame: pd.DataFrame) -> dict[str, Any]:
    """The options, with those left out taken from the fitted models. A column that the frame lacks is not taken."""
    offers, chosen = [_offered(fitter, options, frame) for fitter in fitted], dict(options)
    for option in (*_COLUMNS, *_LISTS, *_VALUES):
        values = [offer[option] for offer in offers if offer.get(option) is not None]
        if chosen[option] is not None or not values:
            continue
        if option in _LISTS:
            chosen[option] = list(dict.fromkeys(name for names in values for name in names)) or None
        elif len(spellings := dict.fromkeys(map(repr, values))) > 1:
            raise ValueError(f"The models were fitted with {option}={' and '.join(spellings)}. Give the one for df.")
        else:
            chosen[option] = values[0]
    return chosen


def _offered(fitter: Any, given: Mapping[str, Any], frame: pd.DataFrame) -> dict[str, Any]:
    own = {**Refit.of(fitter, {}).options, **vars(record_of(fitter).study.roles)}
    offer = {option: own.get(option) for option in _VALUES}
    offer |= {option: own[option] for option in _COLUMNS if own[option] in frame.columns}
    offer |= {option: [name for name in as_names(own[option]) if name in frame.columns] for option in _LISTS}
    # Without its cause_col, an event_col would give every failure one cause, so that one is asked for if absent.
    same_events = "event_col" in offer and given["event_col"] in (None, own["event_col"])
    offer["cause_col"] = own["cause_col"] if same_events else None
    if "weights_col" not in offer or given["weights_col"] not in (None, own["weights_col"]):
        offer["weight_type"] = None
    if given["cause_formula"] is not None:
        offer["auxiliary"] = None
    return offer


def default_cause(fitted: list[Any], causes: list[Any]) -> Any:
    """The one cause that the fitted regressions model, or else the only one in the data."""
    records = [record for record in map(record_of, fitted) if isinstance(record, Regression)]
    modelled = {record.study.causes[index] for record in records for index in record.covariates.designs}
    if len(choices := modelled or causes) != 1:
        raise ValueError(f"Say which cause the risks are of, with cause=. The causes are {listing(causes)}.")
    return next(iter(choices))


def covariates_of(fitter: Any) -> list[Hashable]:
    """The raw columns in a fitted model's formulas."""
    record = record_of(fitter)
    designs = record.covariates.designs.values() if isinstance(record, Regression) else []
    return list(dict.fromkeys(name for design in designs for name in design.typical))
