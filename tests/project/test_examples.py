import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpkit import read_process
from cpkit.datasets import simulate_bakoyannis
from cpkit.testing import check_influence
from examples import (
    additive_hazards,
    propensity_weighting,
    pseudo_values,
    recurrent_events,
    weighted_logrank,
)
from tests.helpers.files import ROOT, reference
from tests.helpers.samples import cohort

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
WEIGHTS = np.linspace(0.5, 1.5, 40)
R = reference("estimators")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out
    assert bool(list(tmp_path.glob("output/*.png"))) == ("savefig" in path.read_text(encoding="utf-8"))


@pytest.mark.slow
def test_additive_hazards_influence():
    df = simulate_bakoyannis(40).assign(time=lambda d: np.ceil(10 * d.time) / 10)
    assert (
        check_influence(
            lambda w: additive_hazards.additive_hazards(df.assign(w=w), "z1", 0.8, weights_col="w"), WEIGHTS
        )
        < 1e-5
    )


@pytest.mark.slow
def test_propensity_weighting_influence():
    df = propensity_weighting.simulate(40)

    def difference(weights):
        untreated, treated = propensity_weighting.weighted_incidence(df.assign(w=weights), weights_col="w")
        return treated - untreated

    assert check_influence(difference, WEIGHTS) < 1e-5


@pytest.mark.slow_after_first
@pytest.mark.parametrize("rho", [0, 0.5, 1])
def test_weighted_logrank_influence(rho):
    df = cohort(40)

    def score(weights):
        process, _ = read_process(df.assign(w=weights), weights_col="w")
        return weighted_logrank.weighted_logrank(process, df.g, 0, rho)

    assert check_influence(score, WEIGHTS) < 1e-5


@pytest.mark.slow
def test_recurrent_events_equal_mets():
    case = R["recurrent"]
    df = pd.DataFrame(case["data"])
    table = recurrent_events.mean_events(df).at(case["times"])
    assert_allclose(table.estimate, case["estimate"], rtol=1e-9)
    assert_allclose(table.se, case["se"], rtol=0.01)  # mets linearises survival as exp(−Λ)
    df = df[df.id <= 20]
    assert check_influence(lambda w: recurrent_events.mean_events(df, w), np.linspace(0.5, 1.5, len(df))) < 1e-5


def test_pseudo_values_equal_survival():
    case = R["pseudo"]
    process, _ = read_process(pd.DataFrame(case["data"]))
    assert_allclose(pseudo_values.pseudo_values(process, 0, case["times"]).T.ravel(), case["values"], atol=1e-9)


@pytest.mark.parametrize(
    "module", [additive_hazards, propensity_weighting, pseudo_values, recurrent_events, weighted_logrank]
)
def test_a_new_estimator_fits_on_a_page_and_needs_nothing_private(module):
    source = Path(module.__file__).read_text(encoding="utf-8")
    assert len(source.splitlines()) < 60 and "._" not in source
