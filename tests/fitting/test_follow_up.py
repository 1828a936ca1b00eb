"""The warnings about who is followed, and for how long."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpkit
from cpkit import FineGrayFitter, GroupIncidenceFitter, HorizonRegressionFitter, MissingCauseCoxFitter
from cpkit.exceptions import CpkitWarning


def race(leaving, n=1500, effect=0.7):
    """A cohort whose times of censoring are `leaving(rows, generator)`."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.uniform(-2, 2, n), "arm": rng.integers(2, size=n)})
    times = np.array([leaving(df, rng), rng.exponential(8 * np.exp(-effect * df.x)), rng.exponential(6, n)])
    return df.assign(time=times.min(axis=0), event=times.argmin(axis=0))


ALIKE = race(lambda df, rng: rng.uniform(1, 12, len(df)))
BY_ARM = race(lambda df, rng: rng.uniform(0, np.where(df.arm, 6, 30)))
BY_X = race(lambda df, rng: rng.exponential(12 * np.exp(-0.8 * df.x)))
CLOSING = race(lambda df, rng: 6 - 2 * df.x)  # x is the date of entry to a study that closes for all at once


def fine_gray(df, **options):
    return FineGrayFitter().fit(df, event_of_interest=1, **options)


def horizon(df, **options):
    return HorizonRegressionFitter(horizon=5).fit(df, event_of_interest=1, **options)


def validated(df, **options):
    return cpkit.validate({"my model": 1 / (1 + np.exp(0.7 - 0.7 * df.x))}, df, times=5, cause=1, **options)


def weighted(df, **options):
    return GroupIncidenceFitter(adjustment="weighting").fit(df, group_col="arm", **options)


def warned(work, *arguments, **options):
    """The result of some work, and the one warning that it gives."""
    with pytest.warns(CpkitWarning) as caught:
        result = work(*arguments, **options)
    assert len(caught) == 1, [str(each.message) for each in caught]
    (warning,) = caught
    return result, str(warning.message)


def pasted(message):
    return eval(f"dict({re.search(r'Give (.*?)(; or use|. To keep)', message)[1]})")


@pytest.mark.parametrize("work", [fine_gray, horizon, validated, weighted])
def test_independent_censoring_gives_no_warning(work):
    check = work(ALIKE).check_censoring()
    assert check.p_value > 0.01 and check.shifts["shift"].abs().max() < 0.5


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "work, df, remedy",
    [
        (fine_gray, BY_ARM, {"censoring_strata": "arm", "formula": "x + arm"}),
        (horizon, BY_ARM, {"censoring_strata": "arm", "formula": "x + arm"}),
        (fine_gray, BY_X, {"censoring_formula": "x"}),
        (horizon, BY_X.rename(columns={"x": "my x"}), {"censoring_formula": "`my x`"}),
        (validated, BY_X, {"censoring_formula": "`logit(my model)`"}),
        (weighted, BY_X, {"censoring_formula": "x"}),
    ],
)
def test_the_warnings_remedy_can_be_pasted_and_moves_the_results_as_it_says(work, df, remedy):
    plain, message = warned(work, df)
    check = plain.check_censoring()
    assert pasted(message) == check.remedy == remedy
    assert f"{check.shifts['shift'].abs().max():.1f} standard errors" in message

    summary = work(df, **remedy).summary
    if work is weighted:
        summary = summary.reorder_levels(check.shifts.index.names)
    moved = summary.loc[check.shifts.index, "coef" if "coef" in summary else "estimate"]
    errors = (moved - check.shifts.allowing) / check.shifts.se  # of Fine and Gray's one step, beside its length
    assert errors.abs().max() < (0.1 if work is fine_gray else 1e-6) * check.shifts["shift"].abs().max()
    pd.testing.assert_frame_equal(work(df, censoring_formula="1").summary, plain.summary)


def test_the_remedy_keeps_the_strata_as_censoring_strata_and_out_of_the_formula():
    df = BY_ARM.assign(site=BY_ARM.index % 2)
    remedy = pasted(warned(fine_gray, df, strata="site")[1])
    assert remedy == {"censoring_strata": ["site", "arm"], "formula": "x + arm"}
    fine_gray(df, strata="site", **remedy)


def test_a_dependence_that_moves_nothing_gives_no_warning():
    df = BY_X.assign(event=BY_X.event.clip(upper=1))  # with one cause, no row stays at risk by a weight
    assert fine_gray(df).check_censoring().p_value < 1e-10


def test_a_fit_with_a_model_is_checked_for_the_terms_that_it_lacks():
    df = race(lambda df, rng: rng.exponential(12 * np.exp(-0.8 * df.x - df.arm)))
    check = fine_gray(df, censoring_formula="x").check_censoring()
    assert list(check.summary.index) == [("censoring", "arm")] and check.remedy["censoring_strata"] == "arm"
    with pytest.raises(ValueError, match="nothing to check"):
        fine_gray(df, censoring_formula="x + arm").check_censoring()
    with pytest.raises(ValueError, match="no censoring weights to check"):
        MissingCauseCoxFitter().fit(df).check_censoring()


def test_censoring_that_clusters_share_is_not_blamed_on_their_covariates():
    clinic = np.arange(1500) // 50
    df = race(lambda df, rng: rng.uniform(1, 12, 30)[clinic]).assign(clinic=clinic, arm=clinic % 2)
    naive, clustered = (
        fine_gray(df, formula="arm", censoring_formula="1", cluster_col=name).check_censoring().test_statistic
        for name in (None, "clinic")
    )
    assert clustered < 4 and naive > 5 * clustered


def test_a_long_tail_is_clipped_in_the_remedy():
    df = BY_X.assign(x=BY_X.x.mask(BY_X.time == BY_X.time.min(), 12))
    remedy = pasted(warned(horizon, df)[1])
    assert remedy["censoring_formula"].startswith("np.clip(x, -2.0, 3.")
    assert horizon(df, **remedy).censoring_model_.params_.item() > 0


def test_resamples_are_not_checked_again():
    model = warned(fine_gray, BY_X)[0]
    assert model._resampling_choices().options["censoring_formula"] == "1"


def test_validation_takes_the_model_for_censoring_from_its_fitter():
    model = horizon(BY_X, censoring_formula="x")
    assert_allclose(cpkit.validate(model, BY_X, times=5).censoring_model_.params_, model.censoring_model_.params_)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name, advice", [("z", "Give censoring_strata='z'"), ("near", "Cut 'near' into a few groups")])
def test_entry_that_depends_on_a_covariate(name, advice):
    rng, n = np.random.default_rng(0), 3000
    z, cause = rng.integers(2, size=n), rng.choice([1, 2], n, p=[0.4, 0.6])
    death, entry = rng.weibull(3, n) * np.where(cause == 1, 30, 25), rng.uniform(-3, np.where(z, 30, 15)).clip(0)
    df = pd.DataFrame({"time": death, "event": cause, "z": z, "entry": entry, "near": z + rng.normal(0, 0.1, n)})
    df = df[death > entry]
    model, message = warned(fine_gray, df, formula=name, entry_col="entry", censored=0)
    assert f"Entry depends on '{name}'" in message and advice in message and "MissingCauseCoxFitter" in message
    mended = fine_gray(df, formula=name, entry_col="entry", censoring_strata="z", censored=0)
    shifts = model.check_censoring().shifts
    assert shifts["shift"].item() < -2 and abs(shifts.allowing.item() - mended.params_.item()) < shifts.se.item() / 2


# Rows that are never followed so far


@pytest.mark.parametrize("options", [{}, {"censoring_formula": "x"}])
@pytest.mark.parametrize("work", [horizon, validated])
def test_the_end_of_a_range_that_is_never_followed_is_named(work, options):
    with pytest.warns(CpkitWarning) as caught:
        work(CLOSING, **options)
    pattern = r"None of the \d+ subjects whose '(x' is above 0\.[45]|risk of my model' is above 0\.4)"
    assert any(re.search(pattern, str(each.message)) for each in caught)
    work(CLOSING, censoring_formula="1")


def test_a_level_that_is_never_followed_is_named_even_if_it_is_the_reference():
    df = CLOSING.assign(period=pd.cut(-CLOSING.x, [-2, -1, 0, 2], labels=["late", "middle", "early"]))
    assert "whose 'period' is 'late' is followed to time 5" in warned(horizon, df, formula="period")[1]


def test_rows_that_all_fail_early_were_followed():
    df = race(lambda df, rng: rng.uniform(1, 12, len(df)), effect=3)
    assert df.time[df.x > 1.5].max() < 5
    horizon(df)


def test_a_weighted_curve_warns_only_where_it_is_read_too_late():
    with warnings.catch_warnings(action="ignore"):
        model = weighted(race(lambda df, rng: 6 - 2 * df.x, n=4000))
    model.contrast(1, 1).at(1.5)
    with pytest.warns(CpkitWarning, match=r"whose 'x' is above .* adjustment='regression'"):
        model.contrast(1, 1).at(5)


def test_a_weighted_curve_is_quiet_if_those_never_followed_are_like_the_rest():
    weighted(race(lambda df, rng: 6 - 2 * df.x, effect=0)).cif(1, 1).at(5)


# Whom a curve describes


def entrants(effect):
    df = race(lambda df, rng: np.full(len(df), 10), n=4000, effect=effect)
    return df.assign(entry=np.random.default_rng(1).uniform(-1.5, 6, len(df)).clip(0))


def averages(df, **options):
    groups = GroupIncidenceFitter(adjustment="regression").fit(df, group_col="arm", formula="x", entry_col="entry")
    cox = MissingCauseCoxFitter().fit(df, formula="x", entry_col="entry")
    return (lambda: groups.cif(0, 1, **options)), (lambda: cox.marginal_cif(df, 1, **options))


@pytest.mark.slow
def test_an_average_over_those_who_lived_to_enter_says_what_all_would_have():
    everyone = entrants(effect=1)
    for average in averages(everyone.query("time > entry")):
        curve, message = warned(average)
        time, restored = map(float, re.search(r"At time (\S+) .* about (\S+)\. ", message).groups())
        truth = np.mean((everyone.time <= time) & (everyone.event == 1))
        assert abs(restored - truth) < 0.025 < truth - curve.at(time).estimate.item()
    for average in (
        *averages(everyone.query("time > entry"), start_time=6),
        *averages(entrants(0).query("time > entry")),
    ):
        average()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("adjustment", ["weighting", "regression", "doubly-robust"])
def test_a_landmark_is_the_fit_to_those_then_at_risk(adjustment):
    df = ALIKE[:400].assign(early=lambda rows: (rows.time < 1) & (rows.index % 2 == 0))
    options = {"group_col": "arm"} | ({} if adjustment == "regression" else {"censoring_formula": "x"})
    with warnings.catch_warnings(action="ignore"):  # the early rows all fail at once
        whole = GroupIncidenceFitter(adjustment=adjustment).fit(df, formula="x + early", **options)
    later = GroupIncidenceFitter(adjustment=adjustment).fit(df[df.time > 2], formula="x", **options)
    found, expected = whole.contrast(1, 1, start_time=2).at([3, 5]), later.contrast(1, 1).at([3, 5])
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-4)


def test_a_landmark_after_the_last_failure_of_a_cause():
    df = ALIKE[:400].assign(event=lambda rows: rows.event.mask((rows.event == 2) & (rows.time > 2), 0))
    model = GroupIncidenceFitter(adjustment="regression").fit(df, group_col="arm")
    assert (
        model.cif(1, 2, start_time=2).at(5).estimate.item() == 0 < model.cif(1, 1, start_time=2).at(5).estimate.item()
    )
    ended = GroupIncidenceFitter(adjustment="regression").fit(df[(df.arm == 0) | (df.time < 3)], group_col="arm")
    with pytest.raises(ValueError, match=r"Nobody in group 1 .* is followed past the start_time 4"):
        ended.cif(1, 1, start_time=4)


def test_an_old_pickle_says_that_it_cannot_be_a_landmark():
    model = GroupIncidenceFitter(adjustment="regression").fit(ALIKE[:200], group_col="arm")
    model._results = replace(model._results, adjustment=replace(model._results.adjustment, models=None))
    with pytest.warns(CpkitWarning, match="An earlier release stored this fit"):
        model.cif(1, 1, start_time=2)


def test_weights_that_leave_the_groups_unbalanced():
    rng = np.random.default_rng(0)
    nodes = rng.geometric(0.2, len(ALIKE)) * rng.integers(2, size=len(ALIKE))
    df = ALIKE.assign(nodes=nodes, arm=(nodes > 0) & (rng.random(len(nodes)) < 0.25))
    with pytest.warns(CpkitWarning) as caught:
        weighted(df, formula="log(nodes + 1)")
    assert any("leaves 'log(nodes + 1)' unbalanced" in str(each.message) for each in caught)


# Samples drawn on the outcome


def sampled_sets():
    cohort = ALIKE.sort_values("time", ignore_index=True)
    cases = np.flatnonzero(cohort.event[:400] > 0)[::3]
    controls = np.random.default_rng(0).integers(cases[:, None] + 1, len(cohort), (len(cases), 2))
    sets = cohort.loc[np.c_[cases, controls].ravel()].assign(set=cases.repeat(3))
    return sets.assign(time=cohort.time.to_numpy()[sets.set], event=sets.event * np.tile([1, 0, 0], len(cases)))


@pytest.mark.filterwarnings("ignore:The times are coarse", "ignore:So few are followed")
@pytest.mark.parametrize(
    "work",
    [
        lambda sets: MissingCauseCoxFitter().fit(sets, formula="x", cluster_col="set").cif({"x": 0}, 1),
        lambda sets: MissingCauseCoxFitter().fit(sets, formula="x", strata="set").predict_survival_function(sets, 0),
        lambda sets: fine_gray(sets, formula="x", strata="set"),
        lambda sets: fine_gray(sets.assign(time=np.ceil(sets.time * 100)), formula="x"),
        lambda sets: HorizonRegressionFitter(horizon=0.5).fit(sets, formula="x"),
        lambda sets: GroupIncidenceFitter().fit(sets, group_col="arm"),
        lambda sets: cpkit.ImputedAalenJohansenFitter().fit(sets.time, sets.event),
    ],
)
def test_nested_case_control_sets_give_no_risks(work):
    assert "nested case-control" in warned(work, sampled_sets())[1]


def test_their_hazard_ratios_and_coarse_times_give_no_such_warning():
    MissingCauseCoxFitter().fit(sampled_sets(), formula="x", strata="set").summary  # noqa: B018
    monthly = race(lambda df, rng: rng.uniform(0, 4, len(df))).assign(
        time=lambda rows: np.ceil(12 * rows.time).clip(0, 40)
    )
    assert (monthly.assign(failed=monthly.event > 0).groupby("time").failed.nunique() == 2).all()
    GroupIncidenceFitter().fit(monthly, group_col="arm")


@pytest.mark.parametrize("term", ["{x - arm}", "`my x`:z"])
def test_a_remedy_writes_a_term_as_a_formula_must(term):
    df = BY_X.assign(**{"my x": BY_X.x, "z": 1 + BY_X.arm})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CpkitWarning)
        assert horizon(df, formula=term).check_censoring().remedy == {"censoring_formula": term}
