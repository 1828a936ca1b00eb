"""The study runner, on a toy study whose answers are known: the mean of 25 normal draws."""

import shutil
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceWarning

from benchmarks.studies import command
from benchmarks.studies.compare import DATA, agrees, compare, read_published
from benchmarks.studies.measures import band_coverage
from benchmarks.studies.report import disagreements
from benchmarks.studies.runner import Cell, Outcome, run_cells
from benchmarks.studies.summary import summarise
from tests.helpers.cluster import on_dask


def toy(runs, *, fails_above=np.inf):
    # Nested functions travel by value, so workers need not import this module and all it imports.
    def simulate(random_state):
        return random_state.standard_normal(25)

    def analyse(x, seed):
        if x.mean() > fails_above:
            raise ValueError("too large")
        return {"mean": Outcome(x.mean(), 0.0, 0.2, abs(x.mean()) < 1.96 * 0.2), "seed": Outcome(seed)}

    return Cell("normal", "mean", simulate, analyse, runs)


def records(cell, folder, **options):
    (frame,) = run_cells([cell], folder, **options)
    return frame.drop(columns="seconds")


def figures(cell, folder):
    return summarise([cell], run_cells([cell], folder)).set_index(["quantity", "statistic"])


@pytest.mark.slow
def test_figures_and_their_errors_match_theory(tmp_path):
    mean = figures(toy(2000), tmp_path).loc["mean"].loc[["bias", "sd", "variance", "coverage"]]
    errors = np.array([0.2, 0.2 / np.sqrt(2), 0.04 * np.sqrt(2), np.sqrt(0.95 * 0.05)]) / np.sqrt(2000)
    assert (abs(mean["value"] - [0, 0.2, 0.04, 0.95]) < 3 * errors).all()
    np.testing.assert_allclose(mean["error"], errors, rtol=0.15)


def test_methods_share_data_sets_and_seeds_change_them(tmp_path):
    first = records(toy(5), tmp_path)
    assert first.equals(records(replace(toy(5), method="other"), tmp_path))
    assert not first.equals(records(toy(5), tmp_path, seed=1))


def test_an_interrupted_study_resumes(tmp_path):
    expected = records(toy(250), tmp_path / "whole")
    records(toy(100), tmp_path / "parts")
    calls = []
    counted = replace(toy(250), analyse=lambda x, seed: calls.append(seed) or toy(0).analyse(x, seed))
    assert records(counted, tmp_path / "parts").equals(expected)
    assert len(calls) == 150


def test_failures_are_counted(tmp_path):
    failed = (records(toy(200), tmp_path / "all").query("quantity == 'mean'").estimate > 0.1).sum()
    table = figures(toy(200, fails_above=0.1), tmp_path / "some")
    assert table.loc[("fit", "success"), "value"] == pytest.approx(1 - failed / 200)
    assert table.loc[("fit", "success"), "message"] == "ValueError('too large')"
    assert table.loc[("mean", "bias"), "runs"] == 200 - failed < 200


@pytest.mark.parametrize(
    ("estimate", "category", "success"), [(0, UserWarning, 1), (np.nan, UserWarning, 0), (0, ConvergenceWarning, 0)]
)
def test_a_fit_that_returns_may_still_have_failed(tmp_path, estimate, category, success):
    def analyse(x, seed):
        warnings.warn("look", category, stacklevel=1)
        return {"mean": Outcome(estimate)}

    table = figures(replace(toy(3), analyse=analyse), tmp_path)
    assert table.loc["fit", "value"][["success", "warned"]].tolist() == [success, 1]


@pytest.mark.slow
def test_processes_give_the_serial_results(tmp_path):
    assert records(toy(250), tmp_path / "a", n_jobs=2).equals(records(toy(250), tmp_path / "b"))


@pytest.mark.slow
def test_dask_gives_the_serial_results(tmp_path):
    with on_dask(tmp_path):
        spread = records(toy(250), tmp_path / "a", n_jobs=-1)
    assert spread.equals(records(toy(250), tmp_path / "b"))


@pytest.mark.parametrize(
    ("published", "runs", "error"), [(0.65, 2000, np.sqrt(0.65 * 0.35 / 2000)), (0.24, 1000, 0.01)]
)
def test_agreement_allows_for_both_errors_and_the_rounding(published, runs, error):
    printed = read_published().query("table.str.startswith('Fine') and published == @published").head(1)
    ours = printed[["design", "method", "quantity", "statistic"]].assign(error=error, runs=runs)
    edge = 0.005 + 3 * error * np.sqrt(2)
    ours = pd.concat(ours.assign(value=published + gap * edge) for gap in (-1.02, -0.98, 0.98, 1.02))
    assert agrees(compare(ours, printed)).tolist() == [False, True, True, False]


def test_a_cause_explains_nothing_outside_its_range():
    labels = dict.fromkeys(["table", "design", "method", "quantity", "statistic"], "x")
    printed = pd.DataFrame({**labels, "value": [0.95, 0.5], "published": 1.0, "z": -9.0})
    cause = {"name": "Low", "where": {"table": "x"}, "ratio": [0.9, 1], "text": "Rounding"}
    explained, other = disagreements(printed, printed, [cause]).splitlines()[2:]
    assert explained == "| Low | 1 | 0.95 | 0.90 to 1.00 | Rounding | **A guess** |"
    assert "| 0.50 |  | Not explained" in other


def test_a_band_can_miss_between_its_steps():
    band = pd.DataFrame({"lower": [0.5, 1.5], "upper": [1.5, 2.5]}, index=[1.0, 2.0])
    outcomes = band_coverage("band", band, np.asarray)
    assert outcomes["band at its times"].covered
    assert not outcomes["band"].covered


def test_every_published_figure_has_a_cell():
    cells = {(cell.design, cell.method) for study in command.STUDIES.values() for cell in study()}
    published = read_published()
    assert set(zip(published.design, published.method)) <= cells


@pytest.mark.slow
def test_the_command_rewrites_one_study_and_keeps_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.studies.report.plot_paper", lambda *_: None)
    results = shutil.copy(DATA / "results.csv", tmp_path)
    shutil.copy(command.ROOT / "docs" / "validation.md", tmp_path)
    paths = ["--output", str(tmp_path), "--docs", str(tmp_path), "--results", results]
    command.main(["cox-robustness", "--runs", "2", "--jobs", "1", *paths])

    before, after = pd.read_csv(DATA / "results.csv"), pd.read_csv(results)
    others = [frame.query("study != 'cox-robustness'").reset_index(drop=True) for frame in (before, after)]
    pd.testing.assert_frame_equal(*others)
    assert "| `cox-robustness` | 10 | 0 |" in (tmp_path / "validation.md").read_text(encoding="utf-8")
