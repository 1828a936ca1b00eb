"""Write the tables and plots of the validation page. Its prose, outside the markers, is left alone."""

import re
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.studies.compare import DATA, LIMIT, agrees, matches, read_published
from benchmarks.studies.plots import plot_paper
from benchmarks.studies.summary import KEY

PAPERS = {
    "Bakoyannis": "Bakoyannis, Zhang and Yiannoutsos (2020)",
    "Preprint": "Bakoyannis, Zhang and Yiannoutsos, preprint",
    "Fine–Gray": "Fine and Gray (1999)",
    "Lee": "Lee, Dignam and Han (2014)",
    "Park": "Park, Bakoyannis, Zhang and Yiannoutsos",
}


def write_report(results: pd.DataFrame, docs: Path) -> None:
    claims = tomllib.loads((DATA / "claims.toml").read_text(encoding="utf-8"))
    printed = results[results["study"].str.endswith("-tables") & results["table"].notna()]
    as_published = printed[printed["method"] != "defaults"]
    blocks = {
        "targets": targets(results, claims["target"]),
        "agreement": agreement(printed),
        "disagreements": disagreements(printed, claims["cause"]),
        "fits": fits(results),
    }
    page = docs / "validation.md"
    text = page.read_text(encoding="utf-8")
    for name, table in blocks.items():
        before, _, after = re.split(f"(?s)<!-- {name} -->(.*?)<!-- end -->", text)
        text = f"{before}<!-- {name} -->\n{table}\n<!-- end -->{after}"
    page.write_text(text, encoding="utf-8")
    for paper, own in as_published.groupby(as_published["table"].str.split().str[0]):
        plot_paper(own, PAPERS[paper], docs / "images" / f"validation-{paper.lower().replace('–', '-')}.png")


def targets(results: pd.DataFrame, claims: list[dict[str, Any]]) -> str:
    rows = []
    for claim in claims:
        own = results[matches(results, claim["where"])].drop_duplicates(KEY)
        match None if own.empty else claim.get("target"):
            case [low, high]:
                target, met = f"{low} to {high}", own["value"].between(low, high)
            case "published":
                target, met = f"The paper's {_span(own['published'])}", agrees(own)
            case "zero":
                target, met = "0", own["value"].abs() <= LIMIT * own["error"]
            case _:
                target, met = "", None
        verdict = "" if met is None else _count(met) if met.all() else f"**{_count(met)}**"
        rows.append([claim["name"], _span(own["runs"], ",.0f"), _span(own["value"]), target, verdict])
    return _table(["Check", "Runs", "Measured", "Target", "Met"], rows)


def agreement(printed: pd.DataFrame) -> str:
    """Count against all that was published, so that a figure we lack shows as one that does not agree."""
    published = read_published()
    rows = []
    for table, theirs in published.groupby("table", sort=False):
        ours = printed[printed["table"] == table]
        totals = (theirs["method"] == "defaults").value_counts()
        agreed = agrees(ours).groupby(ours["method"] == "defaults").sum()
        counts = [f"{agreed.get(key, 0)} of {totals[key]}" if key in totals else "" for key in (False, True)]
        rows.append([table, _span(ours["runs"][ours["method"] != "defaults"], ",.0f"), *counts])
    rows.sort(key=lambda row: (list(PAPERS).index(row[0].split()[0]), int(row[0].split()[1])))
    return _table(["Table", "Runs", "Agree, with the paper's settings", "Agree, with cpkit's defaults"], rows)


def disagreements(printed: pd.DataFrame, causes: list[dict[str, Any]]) -> str:
    """Put each disagreement under the first cause that describes it, and list the rest one by one."""
    apart, rows = printed[~agrees(printed)], []
    for cause in causes:
        explained = matches(apart, cause["where"])
        if explained.any():
            rows.append([cause["name"], explained.sum(), _span(apart["z"][explained], "+.1f"), cause["text"]])
        apart = apart[~explained]
    for row in apart.itertuples():
        name = f"{row.table}: {row.design}; {row.method}; {row.statistic} of {row.quantity}"
        rows.append([name, 1, f"{row.z:+.1f}", f"Not explained: {row.value:.3g} against {row.published:g}"])
    return _table(["Figures", "Count", "Errors apart", "Cause"], rows)


def fits(results: pd.DataFrame) -> str:
    rows = []
    for study, own in results[results["quantity"] == "fit"].groupby("study", sort=False):
        total = (own["value"] * own["runs"]).groupby(own["statistic"]).sum()
        runs = own["runs"][own["statistic"] == "success"].sum()
        counts = [runs, runs - total["success"], total["warned"]]
        rows.append([f"`{study}`", *(f"{round(count):,}" for count in counts), f"{total['seconds'] / 60:.1f}"])
    return _table(["Study", "Analyses", "Failed", "Warned", "CPU minutes"], rows)


def _count(flags: pd.Series) -> str:
    return f"{flags.sum()} of {len(flags)}"


def _span(values: pd.Series, style: str = ".3f") -> str:
    if values.empty:
        return "not run"
    return " to ".join(dict.fromkeys(format(value, style) for value in (values.min(), values.max())))


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])
