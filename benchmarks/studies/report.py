"""Write the tables and plots of the validation page. Its prose, outside the markers, is left alone."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.studies import small_report
from benchmarks.studies.compare import DATA, LIMIT, agrees, matches, read_published
from benchmarks.studies.plots import plot_paper
from benchmarks.studies.summary import KEY
from benchmarks.studies.tables import count, span, table

PAPERS = {
    "Bakoyannis": "Bakoyannis, Zhang and Yiannoutsos (2020)",
    "Preprint": "Bakoyannis, Zhang and Yiannoutsos, preprint",
    "Fine–Gray": "Fine and Gray (1999)",
    "Lee": "Lee, Dignam and Han (2014)",
    "Park": "Park, Bakoyannis, Zhang and Yiannoutsos",
}
RATES = ["coverage", "rejection", "warned", "success"]  # shown as percentages
STANDARD_ERRORS = ["se", "estimated_variance"]
KINDS = {
    "Mean standard errors and estimated variances": STANDARD_ERRORS,
    "Coverage": ["coverage"],
    "Mean estimates, and ratios of variances": ["mean", "relative_variance"],
    "Spread of the estimates, and mean squared error": ["sd", "variance", "mse"],
    "Size and power": ["rejection"],
    "Bias": ["bias", "percent_bias"],
}


def write_report(results: pd.DataFrame, docs: Path) -> None:
    claims = tomllib.loads((DATA / "claims.toml").read_text(encoding="utf-8"))
    printed = results[results["study"].str.endswith("-tables") & results["table"].notna()]
    blocks = {
        "small": small_report.grid(results),
        "sparse": small_report.sparse(results),
        "cost": small_report.cost(results),
        **{topic: checks(results, own) for topic, own in claims["check"].items()},
        "agreement": agreement(printed),
        "papers": papers(printed),
        "disagreements": disagreements(printed, results, claims["cause"]),
        "fits": fits(results),
    }
    for name in missed(results, chain.from_iterable(claims["check"].values())):
        print(f"Outside its target: {name}")
    page = docs / "validation.md"
    text = page.read_text(encoding="utf-8")
    for name, block in blocks.items():
        before, _, after = re.split(f"(?s)<!-- {name} -->(.*?)<!-- end -->", text)
        text = f"{before}<!-- {name} -->\n{block}\n<!-- end -->{after}"
    page.write_text(text, encoding="utf-8")
    for paper, own in printed.groupby(printed["table"].str.split().str[0]):
        plot_paper(own, PAPERS[paper], docs / "images" / f"validation-{paper.lower().replace('–', '-')}.png")


def checks(results: pd.DataFrame, claims: list[dict[str, Any]]) -> str:
    """One topic's table. A setting is written once for all the figures that follow it."""
    rows, previous = [], None
    for claim in claims:
        own = results[matches(results, claim["where"])].drop_duplicates(KEY)
        setting = "" if claim["setting"] == previous else claim["setting"]
        rows.append([setting, claim["figure"], span(own["runs"], ",.0f"), _measured(own)])
        previous = claim["setting"]
    return table(["Setting", "Figure", "Runs", "Measured"], rows)


def _measured(figures: pd.DataFrame) -> str:
    statistics = set(figures["statistic"])
    if statistics == {"percent_bias"}:
        return span(figures["value"], ".1f") + "%"
    if statistics and statistics <= set(RATES):
        return span(100 * figures["value"], ".1f") + "%"
    return span(figures["value"])


def missed(results: pd.DataFrame, claims: Iterable[dict[str, Any]]) -> Iterator[str]:
    """The names of the checks that are outside their targets."""
    for claim in claims:
        own = results[matches(results, claim["where"])]
        name = f"{claim['setting']}: {claim['figure']}"
        match claim.get("target"):
            case [low, high] if not own["value"].between(low, high).all():
                yield name
            case "published" if not agrees(own).all():
                yield name
            case "zero" if (own["value"].abs() > LIMIT * own["error"]).any():
                yield name


def _against_all(printed: pd.DataFrame) -> pd.DataFrame:
    """Every published figure, so that one we lack counts as one that does not agree."""
    both = read_published().merge(printed[[*KEY, "error", "runs", "z"]].drop_duplicates(KEY), on=KEY, how="left")
    tolerance = both["rounding"] + LIMIT * both["error"] * np.sqrt(1 + both["runs"] / both["paper_runs"])
    return both.assign(agrees=agrees(both), tolerance=tolerance / both["published"].abs())


def agreement(printed: pd.DataFrame) -> str:
    both = _against_all(printed)
    kinds = [*((name, both[both["statistic"].isin(kind)]) for name, kind in KINDS.items()), ("All", both)]
    rows = [
        [name, count(own["agrees"]), "" if own is both else f"{own['tolerance'].median():.0%}"] for name, own in kinds
    ]
    return table(["Kind of figure", "Agree", "Typical tolerance"], rows)


def papers(printed: pd.DataFrame) -> str:
    both, rows = _against_all(printed), []
    for paper, name in PAPERS.items():
        own = both[both["table"].str.startswith(paper)]
        errors = own["agrees"][own["statistic"].isin(STANDARD_ERRORS)]
        rows.append([name, span(own["runs"], ",.0f"), count(own["agrees"]), count(errors)])
    return table(["Paper", "Runs", "All figures that agree", "Standard errors and variances that agree"], rows)


def disagreements(printed: pd.DataFrame, results: pd.DataFrame, causes: list[dict[str, Any]]) -> str:
    """Put each disagreement under the first cause that describes it, within its range, and list the rest."""
    apart, rows = printed[~agrees(printed)], []
    for cause in causes:
        ratio = apart["value"] / apart["published"]
        explained = matches(apart, cause["where"]) & ratio.between(*cause["ratio"])
        if explained.any():
            evidence = "**A guess**"
            if "evidence" in cause:
                reruns = results[matches(results, cause["evidence"]) & results["published"].notna()]
                evidence = f"`{cause['evidence']['study']}`: {count(agrees(reruns))} then agree"
            ratios = span(ratio[explained], ".2f"), span(pd.Series(cause["ratio"]), ".2f")
            rows.append([cause["name"], explained.sum(), *ratios, cause["text"], evidence])
        apart = apart[~explained]
    for row in apart.itertuples():
        name = f"{row.table}: {row.design}; {row.method}; {row.statistic} of {row.quantity}"
        rows.append([name, 1, f"{row.value / row.published:.2f}", "", "Not explained", ""])
    return table(["Figures", "Count", "Ours ÷ printed", "Range that the reason covers", "Reason", "Evidence"], rows)


def fits(results: pd.DataFrame) -> str:
    rows = []
    for study, own in results[results["quantity"] == "fit"].groupby("study", sort=False):
        total = (own["value"] * own["runs"]).groupby(own["statistic"]).sum()
        runs = own["runs"][own["statistic"] == "success"].sum()
        counts = [runs, runs - total["success"], total["warned"]]
        rows.append([f"`{study}`", *(f"{round(each):,}" for each in counts), f"{total['seconds'] / 60:.1f}"])
    return table(["Study", "Analyses", "Failed", "Warned", "CPU minutes"], rows)
