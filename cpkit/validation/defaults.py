"""How to read the validation data, where the fitters can say and the user has not."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from cpkit.exceptions import listing
from cpkit.fitting.provenance import INHERITED, Provenance
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inputs.encoding import Encoder
from cpkit.inputs.frames import as_names
from cpkit.inputs.options import ABOUT, Kind, Options


def with_defaults(options: Options, fitted: list[Provenance], frame: pd.DataFrame) -> Options:
    """The options, with those left out taken from the fitted models. A column that the frame lacks is not taken."""
    offers = [_offered(model.options, options, frame) for model in fitted]
    if options.cause_model is None:
        offered = [offer["cause_model"] for offer in offers if options.cause_formula is None]
        options = replace(options, cause_model=_common_cause_model(offered))
    taken: dict[str, Any] = {}
    for option in INHERITED:
        values = [offer[option] for offer in offers if offer[option] is not None]
        if getattr(options, option) is not None or not values:
            continue
        if ABOUT[option].kind is Kind.COLUMNS:
            taken[option] = list(dict.fromkeys(name for names in values for name in names)) or None
            continue

        # The models must agree. Their values are compared as text, since some are dicts or frames.
        spellings = dict.fromkeys(map(repr, values))
        if len(spellings) > 1:
            raise ValueError(f"The models were fitted with {option}={' and '.join(spellings)}. Give the one for df.")
        taken[option] = values[0]
    return replace(options, **taken)


def _common_cause_model(offered: list[Any]) -> str:
    """The way of choosing the cause model's terms that all the fits share, or else the default."""
    shared = [name for name in ("linear", "flexible") if offered and offered.count(name) == len(offered)]
    return shared[0] if shared else Options.cause_model


def _offered(own: Options, given: Options, frame: pd.DataFrame) -> dict[str, Any]:
    """The options that one fit passes on: its `own`, with None where they do not suit the frame or those `given`."""
    offer = {option: getattr(own, option) for option in INHERITED}
    for option, value in offer.items():
        if ABOUT[option].kind is Kind.COLUMN and value not in frame.columns:
            offer[option] = None
        elif ABOUT[option].kind is Kind.COLUMNS:
            offer[option] = [name for name in as_names(value) if name in frame.columns]

    # Without its cause_col, an event_col would give every failure one cause. So the cause_col goes with the event_col
    # even if the frame lacks it, and the user is then told that it is absent.
    has_same_events = offer["event_col"] is not None and given.event_col in (None, own.event_col)
    offer["cause_col"] = own.cause_col if has_same_events else None
    if offer["weights_col"] is None or given.weights_col not in (None, own.weights_col):
        offer["weight_type"] = None
    formula = own.censoring_formula
    if formula is not None and not set(Encoder(formula, "censoring_formula").columns_of(frame)) <= set(frame.columns):
        offer["censoring_formula"] = None
    if given.cause_formula is not None:
        offer["auxiliary"] = None
    return offer


def default_cause(fitted: list[Provenance], causes: list[Any]) -> Any:
    """The one cause that the fitted regressions model, or else the only one in the data."""
    choices = {cause for model in fitted for cause in model.modelled} or causes
    if len(choices) != 1:
        raise ValueError(f"Say which cause the risks are of, with cause=. The causes are {listing(causes)}.")
    return next(iter(choices))


def covariates_of(fitter: Any) -> list[Hashable]:
    """The raw columns in a fitted model's formulas."""
    results = fitter._results
    designs = results.covariates.designs.values() if isinstance(results, RegressionResults) else []
    return list(dict.fromkeys(name for design in designs for name in design.typical))
