"""Set our figures beside the published ones."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.studies.summary import KEY

DATA = Path(__file__).parent / "data"
LIMIT = 3  # Monte Carlo standard errors


def read_published() -> pd.DataFrame:
    """Give a row for each printed figure."""
    wide = pd.read_csv(DATA / "published.csv", comment="#", dtype=str).rename(columns={"runs": "paper_runs"})
    figures = wide.melt(["table", *KEY[:-1], "paper_runs"], var_name="statistic", value_name="published").dropna()
    figures["rounding"] = 0.5 * 10.0 ** -figures["published"].str.split(".").str[1].str.len()
    return figures.astype({"published": float, "paper_runs": int})


def compare(figures: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    """Add ``z``: the gap beyond the paper's rounding, in Monte Carlo errors of the difference.

    The paper's Monte Carlo error is ours, rescaled to its number of runs. Two rates share their pooled variance.
    """
    # A rerun that comes closer to the paper's own procedure answers to the same printed figures.
    reruns = [published.assign(method=published["method"] + suffix) for suffix in ("; bootstrap", "; as printed")]
    both = figures.merge(pd.concat([published, *reruns]), on=KEY, how="left")
    gap = both["value"] - both["published"]
    gap -= gap.clip(-both["rounding"], both["rounding"])
    ours, theirs = both["runs"], both["paper_runs"]
    rate = (ours * both["value"] + theirs * both["published"]) / (ours + theirs)
    per_run = (rate * (1 - rate)).where(both["statistic"].isin(["coverage", "rejection"]), ours * both["error"] ** 2)
    both["z"] = gap / np.sqrt(per_run * (1 / ours + 1 / theirs))
    return both.drop(columns=["rounding", "paper_runs"])


def agrees(results: pd.DataFrame) -> pd.Series:
    return results["z"].abs() <= LIMIT


def matches(results: pd.DataFrame, where: dict[str, str]) -> pd.Series:
    """Mark the rows in which each named column fully matches its regular expression."""
    return pd.concat([results[name].str.fullmatch(text, na=False) for name, text in where.items()], axis=1).all(axis=1)
