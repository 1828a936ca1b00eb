"""Store one of each kind of object in the current format: ``python -m tests.stored.write``."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np

from cpkit import Curve, FineGrayFitter, ImputedAalenJohansenFitter, IntervalCensoredSieveFitter, MissingCauseCoxFitter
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


def answers(stored):
    """What a user would read from it, as one list."""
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
    made = objects()
    for name, stored in made.items():
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored, protocol=4)))
    (folder / "answers.json").write_text(json.dumps({name: answers(stored) for name, stored in made.items()}) + "\n")
