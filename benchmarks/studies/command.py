"""Run the simulation studies, and rewrite docs/validation.md and the results file from them."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from benchmarks.studies import (
    cause_model,
    causes,
    censoring,
    cox,
    cox_checks,
    designs,
    explanations,
    fine_gray,
    groups,
    horizon,
    lee,
    park,
    reporting,
    sieve_checks,
    small,
    states,
    tuning,
    validation,
)
from benchmarks.studies.compare import DATA, compare, read_published
from benchmarks.studies.report import write_report
from benchmarks.studies.runner import run_cells
from benchmarks.studies.summary import summarise

ROOT = Path(__file__).parents[2]
STUDIES = {
    "small-samples": small.calibration,
    "small-cost": small.cost,
    "cox-checks": cox_checks.power,
    "cox-robustness": cox.double_robustness,
    "park-calibration": park.calibration,
    "sieve-checks": sieve_checks.cells,
    "groups-coverage": groups.coverage,
    "horizon-coverage": horizon.coverage,
    "censoring": censoring.coverage,
    "validate-coverage": validation.coverage,
    "tuning": tuning.lasso,
    "designs": designs.calibration,
    "strata-shapes": causes.strata,
    "cause-model": cause_model.coverage,
    "partly-known": causes.records,
    "states-coverage": states.coverage,
    "reporting": reporting.coverage,
    "cox-tables": cox.tables,
    "cox-bootstrap": cox.bootstrapped,
    "fine-gray-tables": fine_gray.tables,
    "lee-tables": lee.tables,
    "park-tables": park.tables,
    "park-bootstrap": park.bootstrapped,
    "explanations": explanations.cells,
}
# Statistics kept for every cell; the others are kept where a paper prints them.
ALWAYS = ["success", "warned", "seconds", "bias", "sd", "se", "coverage", "rejection", "width"]


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.studies", description=__doc__)
    add = parser.add_argument
    add("studies", nargs="*", help=f"any of {', '.join(STUDIES)} (default: all)")
    add("--seed", type=int, default=0)
    add("--runs", type=int, help="runs in every cell (default: each cell's own number)")
    add("--jobs", type=int, default=-1, help="worker processes (default: one a core)")
    add("--output", type=Path, default=ROOT / "output" / "studies", help="where finished runs are kept")
    add("--results", type=Path, default=DATA / "results.csv", help="the file of all figures")
    add("--docs", type=Path, default=ROOT / "docs", help="the folder that holds validation.md")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.studies if name not in STUDIES]:
        parser.error(f"no study named {', '.join(unknown)}; choose from {', '.join(STUDIES)}")
    if options.runs is not None and options.runs < 2:
        parser.error("--runs must be at least 2")
    return options


def run_study(study: str, options: argparse.Namespace) -> pd.DataFrame:
    cells = [replace(cell, runs=options.runs or cell.runs) for cell in STUDIES[study]()]
    records = run_cells(cells, options.output, seed=options.seed, n_jobs=options.jobs, label=study)
    results = compare(summarise(cells, records), read_published())
    return results[results["statistic"].isin(ALWAYS) | results["published"].notna()]


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    # Studies that are not run now keep the figures they have.
    results = dict(iter(pd.read_csv(options.results).groupby("study"))) if options.results.exists() else {}
    for study in options.studies or STUDIES:
        results[study] = run_study(study, options).assign(study=study, seed=options.seed)
    table = pd.concat([results[study] for study in STUDIES if study in results])
    table.set_index(["study", "seed"]).to_csv(options.results, float_format="%.6g")
    write_report(pd.read_csv(options.results), options.docs)
