"""Outcome labels that are no cause."""

import numpy as np
import pandas as pd
import pytest

from cpkit import ImputedAalenJohansenFitter
from cpkit.exceptions import CpkitWarning, collected_warnings
from cpkit.inputs.spelling import nearly_match
from cpkit.statistics import gray_test
from tests.helpers.fitters import REGRESSIONS, fit
from tests.helpers.samples import cohort

COHORT = cohort(150).assign(**{name: lambda d, n=name: (5 * d[n]).round() for name in ("time", "entry", "closing")})


NAMED = COHORT.event.map({0: "Alive", 1: "Myeloma", 2: "Other"})


def said(kind, events, **options):
    df, options = COHORT.assign(event=events), {"censored": "Alive"} | options
    with collected_warnings() as caught:
        if kind == "aalen-johansen":
            ImputedAalenJohansenFitter().fit(df.time, df.event, **options)
        elif kind == "gray":
            gray_test(df.time, df.g, df.event, "Myeloma", **options)
        else:
            fit(kind, df, formula="1", **options)
    return " ".join(str(warning) for warning in caught if str(warning).startswith(("Column", "No row")))


def with_label(label, every=9):
    return NAMED.mask(COHORT.index % every == 0, label)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", [*REGRESSIONS, "aalen-johansen", "gray"])
def test_every_fitter_questions_labels(kind):
    assert "censored=" in said(kind, with_label("Lost to follow-up"))
    assert "unknown=" in said(kind, with_label("Dead (missing/unknown COD)"))
    assert "slip for 'Myeloma'" in said(kind, with_label("Myelmoa", 50))
    assert "is blank" in said(kind, with_label("?"), unknown="?")
    assert not said(kind, with_label("?"), unknown=["?", np.nan])
    assert "censoring label 'Moved'" in said(kind, NAMED, censored=["Alive", "Moved"])


@pytest.mark.parametrize(
    "label", ["withdrew consent", "Patient EMIGRATED", "TransferredOut", "admin_censoring", "Alvie"]
)
def test_labels_that_are_no_cause(label):
    assert repr(label) in said("aalen-johansen", with_label(label, 50))


@pytest.mark.parametrize("label", ["Colostomy", "Renal/liver", "Non-myeloma", "Myeloma 2", "Stroke, unspecified"])
def test_real_causes_pass_quietly(label):
    assert not said("aalen-johansen", with_label(label, 50))


def test_near_matches():
    assert nearly_match("**Other**", "other") and nearly_match("Lung cacner", "Lung cancer")
    pairs = ("Oral cancer", "Anal cancer"), ("HER2+", "HER2-"), ("Type II", "Type III"), ("C501", "C502"), (11, 12)
    assert not any(nearly_match(*pair) for pair in pairs)


def test_blanks_declared_as_censoring_must_occur():
    assert "censoring label nan" in said("aalen-johansen", COHORT.event.fillna(1), censored=np.nan)


def test_a_test_refuses_a_slip_but_not_an_absent_cause():
    for slip in ("myeloma", "Myelomma"):
        with pytest.raises(ValueError, match="Did you mean 'Myeloma'"):
            gray_test(COHORT.time, COHORT.g, NAMED, slip, censored="Alive")
    with pytest.warns(CpkitWarning, match="No failure"):
        assert gray_test(COHORT.time, COHORT.g, NAMED, "Stroke", censored="Alive").p_value == 1


def test_a_categorical_outcome_is_taken_at_its_word():
    events = pd.Categorical(COHORT.event.map({0: "a", 1: "A", 2: "b"}))
    assert ImputedAalenJohansenFitter().fit(COHORT.time, events, censored="a").causes_ == ["A", "b"]


@pytest.mark.parametrize("kind", [*REGRESSIONS, "aalen-johansen", "gray"])
@pytest.mark.parametrize("boolean", [True, np.False_, "TRUE"])
@pytest.mark.parametrize("labels", [NAMED, COHORT.event], ids=["text", "numbers"])
def test_booleans_among_the_causes_are_refused(kind, boolean, labels):
    events = labels.astype(object).mask(COHORT.index % 9 == 8, boolean)
    with pytest.raises(ValueError, match=r"True or False, in 16 rows.*add_covariate_to_timeline"):
        said(kind, events)


def test_booleans_alone_or_declared_are_read():
    failed = COHORT.event != 0
    for events in (failed, failed.astype(object), failed.astype("category")):
        assert ImputedAalenJohansenFitter().fit(COHORT.time, events).causes_ == [1]
    assert not said("aalen-johansen", NAMED.mask(~failed, False), censored=False)
    with pytest.raises(ValueError, match="True or False"):
        said("aalen-johansen", pd.Categorical(NAMED.mask(COHORT.event == 1, True)))


@pytest.mark.parametrize(
    ("first", "second", "way"),
    [
        ("Other", "Other.", "a final full stop"),
        ("Sj\u00f6gren", "Sjo\u0308gren", "Unicode form"),
        ("Other", "Other\u200b", "invisible characters"),
        ("Other", "other ", "letter case and spaces"),
        ("7", "007", "leading zeros"),
        ("Crohn's", "Crohn\u2019s", "the shape of a quote or a dash"),
    ],
)
def test_labels_that_clash_are_told_how_they_differ(first, second, way):
    with pytest.raises(ValueError, match=f"differ only in {way}:"):
        said("aalen-johansen", NAMED.replace({"Myeloma": first, "Other": second}))
    with pytest.raises(ValueError, match=f"unknown= only in {way}\\."):
        said("aalen-johansen", NAMED.replace({"Other": second}), unknown=first)
