"""Run the suites, then write the tables and the plot of the performance page."""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.speed.measure import Row
from benchmarks.speed.suites import SUITES

RESULTS = Path(__file__).with_name("results.csv")
DOCS = Path(__file__).parents[2] / "docs"


def line(row: Row) -> str:
    figure = (
        ""
        if pd.isna(row.figure)
        else f"{row.figure:,.{0 if row.figure >= 100 else 1 if row.figure >= 10 else 2}f}{row.unit}"
    )
    return f"| {row.work} | {row.ours} | {row.against} | {figure} |"


def verdict(row: Row) -> str:
    """How a figure stands to its target, for the terminal."""
    if not row.target:
        return ""
    limit, at_least = float(row.target[1:]), row.target[0] == ">"
    missed = row.figure < limit if at_least else row.figure > limit
    return f" target {'≥' if at_least else '≤'} {limit:,g}" + ", MISSED" * bool(missed)


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "pandas", "lifelines"))
    processor = found[1] if found else platform.processor()
    return f"Measured on {os.cpu_count()} cores of {processor}, with Python {platform.python_version()}, {packages}."


def shown(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of the page's two tables. Each piece of work is set against the fastest of its peers."""
    peers = results[results.suite == "peers"].reset_index()
    fastest = peers.figure.fillna(float("inf")).groupby(peers.work, sort=False).idxmin()
    return {"peers": peers.loc[fastest], "limits": results[results.suite == "limits"]}


def filled(text: str, name: str, contents: str) -> str:
    """A page with new contents between the comments that mark one of its parts."""
    before, after = re.split(f"(?s)<!-- {name} -->.*?<!-- end -->", text)
    return f"{before}<!-- {name} -->\n{contents}\n<!-- end -->{after}"


def write(results: pd.DataFrame) -> None:
    page = DOCS / "performance.md"
    text = page.read_text(encoding="utf-8")
    for name, rows in shown(results).items():
        lines = map(line, rows[list(Row._fields)].itertuples(index=False))
        table = "\n".join(["| Work | cpkit | Against | Result |", "|---|--:|---|--:|", *lines])
        text = filled(text, name, table)
    page.write_text(filled(text, "machine", machine()), encoding="utf-8")

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax, styles = figure.subplots(), iter(zip(("#0072B2", "#D55E00", "#009E73"), ("o-", "s--", "^-.")))
    for (name, points), (colour, style) in zip(results[results.unit == "plot"].groupby("work", sort=False), styles):
        ax.loglog(points.against.astype(int), points.figure, style, color=colour, label=name)
    ax.loglog([1e3, 1e6], [5e-4, 0.5], ":", color="0.4", label="slope of linear growth")
    ax.set(xlabel="Rows", ylabel="Seconds for a fit with standard errors")
    ax.legend(frameon=False)
    figure.savefig(DOCS / "images" / "scaling.png", dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"some of {', '.join(SUITES)}; the others keep their results")
    chosen = parser.parse_args().suites or list(SUITES)
    if set(chosen) - set(SUITES):
        parser.error(f"the suites are {', '.join(SUITES)}")
    kept = pd.read_csv(RESULTS, keep_default_na=False, na_values={"figure": ""}) if RESULTS.exists() else None
    tables = {} if kept is None else dict(list(kept.groupby("suite")))
    for name in chosen:
        rows = []
        for row in SUITES[name]():
            rows.append(row)
            if row.unit != "plot":
                print(line(row) + verdict(row), flush=True)
        tables[name] = pd.DataFrame(rows).assign(suite=name)
        results = pd.concat(tables[suite] for suite in SUITES if suite in tables)
        results.to_csv(RESULTS, index=False, float_format="%.4g")
        write(results)


if __name__ == "__main__":
    main()
