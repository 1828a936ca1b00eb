import runpy
from pathlib import Path

import numpy as np
import pytest

from cpkit.datasets import simulate_bakoyannis
from cpkit.testing import check_influence
from examples import additive_hazards, propensity_weighting, weighted_logrank
from tests.samples import cohort

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
WEIGHTS = np.linspace(0.5, 1.5, 40)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out
    assert bool(list(tmp_path.glob("output/*.png"))) == ("savefig" in path.read_text(encoding="utf-8"))


def test_additive_hazards_influence():
    df = simulate_bakoyannis(40).assign(time=lambda d: np.ceil(10 * d.time) / 10)
    assert check_influence(lambda w: additive_hazards.additive_hazards(df, "z1", 0.8, w), WEIGHTS) < 1e-5


def test_propensity_weighting_influence():
    df = propensity_weighting.simulate(40)

    def difference(weights):
        untreated, treated = propensity_weighting.weighted_incidence(df, weights)
        return treated - untreated

    assert check_influence(difference, WEIGHTS) < 1e-5


@pytest.mark.parametrize("rho", [0, 0.5, 1])
def test_weighted_logrank_influence(rho):
    df = cohort(40, unknown=0)
    assert (
        check_influence(lambda w: weighted_logrank.weighted_logrank(df.time, df.g, df.event, 1, rho, w), WEIGHTS) < 1e-5
    )


@pytest.mark.parametrize("module", [additive_hazards, propensity_weighting, weighted_logrank])
def test_a_new_estimator_fits_on_a_page_and_needs_nothing_private(module):
    source = Path(module.__file__).read_text(encoding="utf-8")
    assert len(source.splitlines()) < 60 and "._" not in source
