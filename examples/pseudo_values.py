"""A new tool: pseudo-values, which stand in for outcomes that censoring or an unknown cause has hidden."""

import cpkit
from cpkit.core import AalenJohansen


def pseudo_values(process, cause, times):
    """Rows by times: the incidence, plus each row's influence on it as if it were the whole sample."""
    curve = cpkit.Curve(*AalenJohansen(process).incidence(cause))
    scale = process.weights.sum() / process.weights[:, None]
    return curve.at(times).estimate.to_numpy() + scale * curve.influence_at(times).to_array()


if __name__ == "__main__":
    df = cpkit.datasets.load_flchain()
    process, causes = cpkit.read_process(df, auxiliary=["age", "sex"])
    df[["5 years", "10 years"]] = pseudo_values(process, causes.index(1), [1826, 3652])
    print("Risk of a circulatory death, by decade of age, as the mean of the pseudo-values:")
    print(df.groupby(df.age // 10 * 10)[["5 years", "10 years"]].mean().loc[:80].round(3))
