"""A new estimator: the probability of being alive and ill, in an illness–death model."""

from itertools import accumulate

import numpy as np
import pandas as pd

from cpkit import CountingProcess, Curve, Martingale, WeightedRiskSet


def state_probabilities(df, weights=None):
    """The curves for healthy, ill and dead, from one row for each stay in a state."""
    was_ill = (df.state == "ill").to_numpy()
    moves = np.column_stack([df.to == "ill", (df.to == "dead") & ~was_ill, (df.to == "dead") & was_ill])
    process = CountingProcess(df.stop, moves, entry=df.start, subjects=df.id, weights=weights)
    # Each move has its own risk set: those in the state that it leaves.
    risk_set = WeightedRiskSet(process)
    falling_ill, dying_well, dying_ill = (Martingale(risk_set, move, was_ill == (move == 2)) for move in range(3))

    def occupy(inflow, through_inflow, exits):
        """P(t) = P(t−)·keep(t) + inflow(t), and its influence. The first inflow is the value at the start."""
        keep = 1 - sum(move.hazard for move in exits)
        path = np.array(list(accumulate(zip(keep, inflow[1:]), lambda p, s: p * s[0] + s[1], initial=inflow[0])))
        through_exits = sum(move.cumulative_hazard()[1] for move in exits).integrate(-path[:-1])
        return path, (through_inflow + through_exits).recurse(keep)

    well, through_well = occupy(np.append(1, 0 * process.times), 0, [falling_ill, dying_well])
    arrivals = falling_ill.cumulative_hazard()[1].integrate(well[:-1])
    arrivals += through_well.accumulate(before=falling_ill.hazard)
    ill, through_ill = occupy(np.append(0, well[:-1] * falling_ill.hazard), arrivals, [dying_ill])
    return {
        "healthy": Curve(well[1:], through_well, initial=1, scale="log-log"),
        "ill": Curve(ill[1:], through_ill, scale="log-log"),
        "dead": Curve(1 - well[1:] - ill[1:], -through_well - through_ill, scale="log-log"),
    }


def simulate(n, seed=0):
    illness, death, survival, censoring = np.random.default_rng(seed).exponential([[2], [5], [1], [4]], (4, n))
    first = pd.DataFrame({"ill": illness, "dead": death, "censored": censoring})
    well = pd.DataFrame({"start": 0.0, "stop": first.min(axis=1), "state": "healthy", "to": first.idxmin(axis=1)})
    second = pd.DataFrame({"dead": illness + survival, "censored": censoring})
    ill = pd.DataFrame({"start": illness, "stop": second.min(axis=1), "state": "ill", "to": second.idxmin(axis=1)})
    return pd.concat([well, ill[well.to == "ill"]]).reset_index(names="id")


if __name__ == "__main__":
    for state, curve in state_probabilities(simulate(2000)).items():
        print(f"Probability of being {state}:", curve.at([1, 2, 4]).round(3), sep="\n")
