"""Store one of each kind of object in the current format: ``python -m tests.stored.write``."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import cpkit
from cpkit import (
    Curve,
    FineGrayFitter,
    ImputedAalenJohansenFitter,
    IntervalCensoredSieveFitter,
    MissingCauseCoxFitter,
    statistics,
)
from cpkit._storage import FORMAT_VERSION
from cpkit.datasets import simulate_park
from tests.samples import Z0, cohort

FOLDER = Path(__file__).parent
PROFILE, TIMES = Z0 | {"z1": 1, "z2": 0.0}, [0.3, 0.9]


def objects():
    df = cohort(80)
    cox = MissingCauseCoxFitter(method="aipw").fit(df, formula="bs(x, df=3) + C(g)", strata="site", entry_col="entry")
    fine_gray = FineGrayFitter().fit(df, formula="x + g", event_of_interest=1, time_interactions={"g": "t"})
    return {
        "cox": cox,
        "fine-gray": fine_gray,
        "aalen-johansen": ImputedAalenJohansenFitter().fit(df.time, df.event, clusters=df.clinic),
        "sieve": IntervalCensoredSieveFitter(odds_rate=1, knots=1).fit(
            simulate_park(150), "lower", "upper", auxiliary="a"
        ),
        "curve": cox.cif(Z0, 1).subtract(fine_gray.cif(Z0), samples="same").integrate(),
    }


def more_objects():
    """The other fitters and every kind of result, of which format 1 has no file here."""
    df, terms = cohort(150), {"formula": "x + g"}
    cox = MissingCauseCoxFitter().fit(df, **terms)
    vague = df.assign(event=df.event.mask((df.event == 2) & (df.index % 4 == 0), 12))
    counts = pd.DataFrame([[90, 10], [5, 95]], [1, 2], [1, 2])
    groups = cpkit.GroupIncidenceFitter().fit(df, group_col="g")
    pooled = cpkit.pool([MissingCauseCoxFitter().fit(df.assign(x=df.x + shift * df.a), **terms) for shift in (0, 0.1)])
    return {
        "cox-candidates": MissingCauseCoxFitter().fit(vague, **terms, candidates={12: [1, 2]}),
        "cox-misclassified": MissingCauseCoxFitter().fit(df, **terms, misclassification=counts),
        "fine-gray-entry": FineGrayFitter().fit(df, **terms, event_of_interest=1, entry_col="entry"),
        "horizon": cpkit.HorizonRegressionFitter(horizon=1).fit(df, **terms, censoring_strata="site"),
        "groups": groups,
        "groups-adjusted": cpkit.GroupIncidenceFitter(adjustment="doubly-robust").fit(df, group_col="g", formula="x"),
        "marginal-curve": cox.marginal_cif(df, 1, at={"g": 1}),
        "pooled": pooled,
        "pooled-curve": pooled.cif(Z0, 1),
        "validation": cpkit.validate(cox, df, times=1, cause=1),
        "bootstrap": cpkit.bootstrap(cox, df, n_bootstrap=3),
        "sensitivity": cpkit.sensitivity_analysis(cox, df, 1, [0, 1]),
        "cause-model": cox.cause_model_,
        "cause-check": cox.check_cause_model(),
        "group-checks": groups.check_cause_model(),
        "hazards-check": cox.check_assumptions(df, advice=False),
        "term-tests": cox.term_tests(),
        "gray": statistics.gray_test(df.time, df.g, df.event, 1),
        "unknown-causes": cpkit.describe_unknown_causes(df, **terms),
        "table": cpkit.regression_table(cox),
    }


def answers(stored):
    """What a user would read from it, as one list."""
    if isinstance(stored, pd.DataFrame):
        text = stored.select_dtypes(exclude="number").to_csv(lineterminator="\n")
        return [*text.encode(), *np.ravel(stored.select_dtypes("number")).tolist()]
    if isinstance(stored, cpkit.GroupIncidenceFitter):
        return [*answers(stored.contrast(1, 1)), stored.test(1).p_value]
    if not hasattr(stored, "plot_cif") and not isinstance(stored, Curve):
        table = stored.at(TIMES) if hasattr(stored, "at") else stored.summary
        return np.ravel(table.select_dtypes("number")).tolist()
    if isinstance(stored, Curve):
        curve, tables = stored, []
    elif isinstance(stored, ImputedAalenJohansenFitter):
        curve, tables = stored.cif(1), [stored.predict(TIMES), stored.confidence_interval_, stored.event_table]
    else:
        curve = stored.cif(PROFILE, 1)
        tables = [stored.params_, stored.variance_matrix_, stored.predict_cumulative_incidence(PROFILE, TIMES)]
    if not isinstance(stored, Curve):
        tables += [stored.cause_model_.params_, stored.check_cause_model().p_value]
    return np.concatenate(
        [np.ravel(table) for table in (*tables, curve.at(TIMES), curve.band().iloc[[0, -1]])]
    ).tolist()


if __name__ == "__main__":
    folder = FOLDER / f"format-{FORMAT_VERSION}"
    folder.mkdir()  # a format's files are written once
    made = objects() | more_objects()
    for name, stored in made.items():
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored, protocol=4)))
    (folder / "answers.json").write_text(json.dumps({name: answers(stored) for name, stored in made.items()}) + "\n")
