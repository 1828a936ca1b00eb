"""Our figures against a paper's."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.studies.compare import agrees

TITLES = {
    "mean": "Mean estimate",
    "bias": "Bias",
    "percent_bias": "Bias (%)",
    "sd": "Standard deviation",
    "se": "Mean standard error",
    "variance": "Variance",
    "estimated_variance": "Mean estimated variance",
    "mse": "Mean squared error",
    "relative_variance": "Variance relative to MPPLE",
    "coverage": "Coverage",
    "rejection": "Rejection rate",
}


def plot_paper(results: pd.DataFrame, title: str, path: Path) -> None:
    """Draw a panel for each statistic, with a colour for each table and a ring round each disagreement."""
    statistics = [name for name in TITLES if (results["statistic"] == name).any()]
    rows = 1 if len(statistics) <= 4 else 2
    figure = Figure(figsize=(12, 2.9) if rows == 1 else (10, 5.8), layout="constrained")
    tables = sorted(results["table"].unique(), key=lambda table: int(table.split()[-1]))
    legend = {}
    for statistic, ax in zip(statistics, figure.subplots(rows, -(-len(statistics) // rows)).flat):
        panel = results[results["statistic"] == statistic]
        ax.axline([panel["published"].mean()] * 2, slope=1, color="0.7", linewidth=0.8, zorder=0)
        for table, own in panel.groupby("table"):
            legend[table] = ax.scatter(own["published"], own["value"], s=10, color=f"C{tables.index(table)}")
        apart = panel[~agrees(panel)]
        rings = ax.scatter(apart["published"], apart["value"], s=45, facecolor="none", edgecolor="k", linewidth=0.6)
        limits = min(*ax.get_xlim(), *ax.get_ylim()), max(*ax.get_xlim(), *ax.get_ylim())
        ax.set(title=TITLES[statistic], xlabel="Published", ylabel="cpkit", xlim=limits, ylim=limits, aspect=1)
        ax.locator_params(nbins=4)
    labels = [f"Table {table.split()[-1]}" for table in tables]
    handles = [legend[table] for table in tables]
    figure.legend([*handles, rings], [*labels, "Disagrees"], loc="outside right center", frameon=False)
    figure.suptitle(title)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
