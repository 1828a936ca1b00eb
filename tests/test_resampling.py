import os
import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpkit import ImputedAalenJohansenFitter, MissingCauseCoxFitter, bootstrap, sensitivity_analysis
from cpkit.exceptions import CpkitWarning
from cpkit.resampling import run_all
from tests.helpers.cluster import on_dask
from tests.helpers.fitters import SMALL_SAMPLE
from tests.helpers.samples import cohort, plain_cohort, split

DF = plain_cohort(120)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights_col": "count", "weight_type": "frequency"},
        {"cluster_col": "pair"},
        {"id_col": "id", "entry_col": "entry"},
    ],
)
def test_bootstrap_agrees_with_the_sandwich(options):
    df = cohort(500, tied=False).assign(pair=np.arange(500))
    df = split(df) if "id_col" in options else pd.concat([df, df]) if "cluster_col" in options else df
    cause_model = "linear" if options else "auto"  # the choice of terms is slow, and the first case covers it
    model = MissingCauseCoxFitter(ties="breslow").fit(df, formula="x", cause_model=cause_model, **options)
    result = bootstrap(model, df, n_bootstrap=150)
    assert_allclose(result.summary.estimate, model.params_)
    assert_allclose(result.summary.se, model.standard_errors_, rtol=0.2)  # 3.5 Monte Carlo errors


def test_groups_keep_their_sizes_only_on_request():
    df = cohort(200).assign(w=lambda d: d.traced + 0.5)
    options = {"formula": "x", "eligible_col": "traced", "weights_col": "w", "n_bootstrap": 5}
    spread = partial(bootstrap, MissingCauseCoxFitter(), df, lambda fit: fit.weights.sum(), **options)
    assert spread(strata="traced").summary.se.item() == 0 < spread().summary.se.item()


def test_a_rare_first_cause_stays_the_cause_of_interest():
    df = plain_cohort(unknown=0).replace({"event": {1: 2}})
    df.loc[0, "event"] = 1
    result = bootstrap(
        ImputedAalenJohansenFitter().fit(df.time, df.event), df, lambda fit: fit.predict(1), n_bootstrap=20
    )
    assert result.replicates.min().item() == 0 and result.replicates.max().item() < 0.1


@pytest.mark.slow
def test_clusters_that_are_also_a_covariate_keep_their_values():
    df = cohort(300, unknown=0).assign(clinic=lambda d: 1000 * d.clinic)
    model = MissingCauseCoxFitter().fit(df, formula="clinic", cluster_col="clinic")
    assert_allclose(bootstrap(model, df, n_bootstrap=100).summary.se, model.standard_errors_, rtol=0.5)


@pytest.mark.slow
def test_failed_replicates_are_counted_and_reported():
    df = plain_cohort(unknown=0).assign(g=lambda d: (d.groupby("event").cumcount() < 2) * 1)
    with pytest.warns(CpkitWarning, match=r"\d+ of 30 bootstrap replicates failed.*'g'"):
        result = bootstrap(MissingCauseCoxFitter(), df, n_bootstrap=30)
    assert sorted([*result.failures.index, *result.replicates.index]) == list(range(30))


def both(**options):
    df, fitter = plain_cohort(), MissingCauseCoxFitter(method="imputation")
    statistic = options.pop("statistic", None)
    replicates = bootstrap(fitter, df, statistic, n_bootstrap=24, random_state=3, **options).replicates
    return np.concatenate(
        [replicates.to_numpy().ravel(), sensitivity_analysis(fitter, df, 1, **options).summary["coef"]]
    )


@pytest.fixture(scope="module")
def serial():
    return both()


@pytest.mark.slow
def test_processes_give_the_serial_results(serial, capsys):
    assert_allclose(both(n_jobs=2, show_progress=True), serial, rtol=1e-12)
    assert "24/24" in capsys.readouterr().err


def dying_once(marker, parent, fit):
    """Kill the first worker that gets here after a few replicates."""
    if os.getpid() != parent:
        with marker.with_suffix(".count").open("a") as count:
            count.write(".")
            midway = count.tell() > 6
        if midway and not marker.exists():
            marker.touch()
            os._exit(1)
    return fit.params_


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_results_even_if_a_worker_is_lost(serial, tmp_path):
    marker = tmp_path / "died"
    with on_dask(tmp_path):
        spread = both(statistic=partial(dying_once, marker, os.getpid()))
    assert marker.exists()
    assert_allclose(spread, serial, rtol=1e-12)


@pytest.mark.slow
def test_replicates_are_matched_by_label():
    run = partial(bootstrap, MissingCauseCoxFitter(), plain_cohort(), n_bootstrap=10)
    assert_allclose(run(lambda fit: fit.params_.sort_values()).summary.sort_index(), run().summary.sort_index())


@SMALL_SAMPLE
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_joblibs_other_backends(backend):
    options, before = {"formula": "I(x**2) + C(g)", "n_bootstrap": 4}, list(warnings.filters)
    with joblib.parallel_config(backend=backend):
        result = bootstrap(MissingCauseCoxFitter(), DF, n_jobs=2, **options)
    assert warnings.filters == before
    assert_allclose(result.replicates, bootstrap(MissingCauseCoxFitter(), DF, **options).replicates)


@SMALL_SAMPLE
def test_a_filter_that_a_thread_leaves_is_undone():
    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        run_all(warnings.simplefilter, ["ignore", "always"], "", 2, False)
    assert warnings.filters == before
