"""The event of interest, which unlike any other cause need not occur in the data."""

from typing import Any

import pandas as pd

from cpkit.exceptions import listing, suggestion, warn
from cpkit.inputs.frames import as_names
from cpkit.inputs.outcomes import plain_labels
from cpkit.inputs.records import LabelMeanings
from cpkit.inputs.sample import Sample
from cpkit.inputs.spelling import nearly_match
from cpkit.inputs.values import plain_label


def find_interest(event_of_interest: Any, sample: Sample, is_tested: bool = False) -> tuple[Any, int | None]:
    """The label of the event of interest, and its index among the sample's causes, or None if it never occurs.

    By default it is the first cause. If it `is_tested`, a likely typing mistake is refused, since a p-value of 1
    would look like a finding.
    """
    causes = sample.causes
    options = sample.options
    if event_of_interest is None:
        return (causes[0], 0) if causes else (1, None)

    label = plain_label(event_of_interest)
    choices = f"The causes are {listing(causes) or 'none'}."
    if pd.api.types.is_list_like(label) or pd.isna(label):
        raise ValueError(f"event_of_interest must be one cause, not {event_of_interest!r}. {choices}")
    if label in causes:
        return label, causes.index(label)

    # Refuse a label that means something other than a cause.
    reserved = {"censored": 0 if options.censored is None else options.censored, "unknown": options.unknown}
    for meaning, labels in reserved.items():
        if label in [plain_label(other) for other in as_names(labels) if not pd.isna(other)]:
            raise ValueError(f"event_of_interest cannot be {label!r}, which means {meaning}. {choices}")
    if label in plain_labels(options.candidates) + LabelMeanings(options).others:
        raise ValueError(f"event_of_interest cannot be {label!r}, which only stands for other causes. {choices}")

    # A label is likely a mistake if it resembles a cause, or if it is text among numbers or a number among text.
    if is_tested:
        similar = [cause for cause in causes if nearly_match(label, cause)]
        if similar:
            raise ValueError(f"No failure is of cause {label!r}. Did you mean {similar[0]!r}? {choices}")
    hint = suggestion(label, causes) if isinstance(label, str) else ""
    is_of_other_type = causes and all(isinstance(cause, str) != isinstance(label, str) for cause in causes)
    if hint or is_of_other_type:
        warn(f"No failure is of cause {label!r}, so its curve is zero.{hint} {choices}")
    return label, None
