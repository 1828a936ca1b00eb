"""The validation page's tables of small samples."""

import re

import pandas as pd

from benchmarks.studies.tables import span, table

# A cell holds if every interval and band misses, and every test rejects, this often.
LOW, HIGH = 0.025, 0.07
BANDS = ["equal-precision band", "hall-wellner band"]


def _percent(values: pd.Series) -> str:
    return "" if values.empty else span(100 * values, ".1f")


def _design(name: str) -> str:
    """A design's name, in plainer words. The name itself must not change, as it seeds the data."""
    words = name.partition(": ")[2].replace("=", " = ").replace("log-normal", "a log-normal covariate")
    return re.sub(r"a level of (\d+)", r"\1 treated", words)


def _values(cell: pd.DataFrame, statistic: str) -> pd.Series:
    return cell[cell["statistic"] == statistic].set_index("quantity")["value"]


def _runs(cells: pd.DataFrame) -> str:
    return span(cells["runs"][cells["statistic"] == "success"], ",.0f")


def _calibration(results: pd.DataFrame, is_sparse: bool) -> pd.DataFrame:
    own = results[results["study"] == "small-samples"]
    return own[own["method"].str.endswith(", sparse") == is_sparse]


def grid(results: pd.DataFrame) -> str:
    """A row for each cell, under a sentence that counts those that hold."""
    own, rows, misses = _calibration(results, is_sparse=False), [], []
    for (method, design), cell in own.groupby(["method", "design"], sort=False):
        coverage, size = _values(cell, "coverage"), _values(cell, "rejection").drop("power", errors="ignore")
        misses.append(pd.concat([1 - coverage, size]).round(9))
        figures = [coverage.drop(BANDS, errors="ignore"), *(coverage.filter([band]) for band in BANDS), size]
        warned = f"{100 * _values(cell, 'warned').item():.0f}"
        rows.append([method, _design(design), _runs(cell), *map(_percent, figures), warned])
    if not rows:
        return "Not run."
    every = pd.concat(misses)
    bands = ["Equal-precision band", "Hall–Wellner band"]
    headings = ["Analysis", "Design", "Runs", "Intervals", *bands, "Size of tests", "Warned"]
    return (
        f"In {sum(each.between(LOW, HIGH).all() for each in misses)} of these {len(misses)} analyses, "
        f"every interval and band covers {100 * (1 - HIGH):g} to {100 * (1 - LOW):g}% and every test rejects "
        f"{100 * LOW:g} to {100 * HIGH:g}%.\nOf all {len(every)} figures, {(every < LOW).sum()} are more cautious than "
        f"that, and {(every > HIGH).sum()} are less cautious. The least cautious misses the truth, or rejects it, in "
        f"{100 * every.max():.1f}% of runs."
        "\n\n" + table(headings, rows)
    )


def sparse(results: pd.DataFrame) -> str:
    """A row for each cell with a rare level, few events on one side, or a rare misrecorded cause."""
    own, rows = _calibration(results, is_sparse=True), []
    for (method, design), cell in own.groupby(["method", "design"], sort=False):
        coverage, rejected = _values(cell, "coverage"), _values(cell, "rejection")
        figures = [coverage.filter(names) for names in (["treatment"], ["incidence"], BANDS)]
        shares = [f"{100 * _values(cell, name).item():.0f}" for name in ("success", "warned")]
        figures += [rejected.filter([name]) for name in ("joint test", "power", "likelihood-ratio power")]
        analysis = method.removesuffix(", sparse")
        rows.append([analysis, _design(design), _runs(cell), *map(_percent, figures), *shares])
    if not rows:
        return "Not run."
    headings = [
        "Analysis",
        "Design",
        "Runs",
        "Ratio",
        "Incidence",
        "Bands",
        "Size",
        "Power",
        "LR power",
        "Estimable",
        "Warned",
    ]
    return table(headings, rows)


def cost(results: pd.DataFrame) -> str:
    own, rows = results[results["study"] == "small-cost"], []
    cells = dict(iter(own.groupby(["method", "design"], sort=False)))
    for (method, design), cell in cells.items():
        if (without := cells.get((f"{method}; no rule", design))) is None:
            continue
        wider = (100 * (_values(cell, "width") / _values(without, "width") - 1)).map("{:+.0f}%".format)
        pairs = [
            " → ".join(_percent(_values(each, statistic).filter([name])) for each in (without, cell)).strip(" →")
            for statistic, name in [("rejection", "joint test"), ("coverage", BANDS[0]), ("rejection", "power")]
        ]
        rows.append([f"{method}, {_design(design)}", *pairs, wider["covariate"], wider.get(BANDS[0], "")])
    headings = ["Analysis", "Size of the joint test", "Coverage of the band", "Power", "Interval width", "Band width"]
    return table(headings, rows)
