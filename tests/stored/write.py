"""Store one of each kind of object in the current format: ``python -m tests.stored.write``."""

import gzip
import json
import pickle
import warnings
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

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
from cpkit.core import CountingProcess, InfluenceFunction, Martingale, PartialLikelihood, WeightedRiskSet
from cpkit.datasets import simulate_care, simulate_park
from cpkit.fitting.risk_model import RiskModel
from tests.helpers.samples import Z0, cohort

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
        "cox-lasso": MissingCauseCoxFitter(penalizer=0.02, l1_ratio=1).fit(df, **terms),
        "export-cox": cox.export(TIMES),
        "export-horizon": cpkit.HorizonRegressionFitter(horizon=1).fit(df, **terms).export(1),
        "export-fine-gray": FineGrayFitter().fit(df, **terms, strata="site", event_of_interest=1).export(TIMES),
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
        "subgroups": cpkit.subgroup_effects(cox, df, "g", "site", cause=1),
        "univariable": cpkit.univariable(cox, df),
    }


def rare_objects():
    """Objects that hold what no ordinary fit does: lazy curves, the exact fallback, and the core's own classes."""
    df = cohort(100)
    visits = simulate_park(120)
    cox = MissingCauseCoxFitter().fit(df, formula="x + g")
    sieve = IntervalCensoredSieveFitter(odds_rate=1, knots=1, method="imputation", n_imputations=3)
    sieve.fit(visits, "lower", "upper", auxiliary="a")
    proper = ImputedAalenJohansenFitter(imputation="proper", n_imputations=3).fit(df.time, df.event)
    groups = cpkit.GroupIncidenceFitter(adjustment="regression").fit(df, group_col="g", formula="x")
    strata = MissingCauseCoxFitter().fit(cohort(200), formula="x + g", strata="site")
    censored = cpkit.GroupIncidenceFitter(adjustment="weighting")
    censored.fit(df, group_col="g", formula="x", censoring_formula="a")
    resampled = []
    cpkit.bootstrap(
        MissingCauseCoxFitter(), df, lambda fit: resampled.append(fit) or 1, n_bootstrap=2, formula="scale(x)"
    )
    return {
        "sieve-curve": sieve.cif(PROFILE, 1),
        "sieve-less-cox": sieve.cif(PROFILE, 1).subtract(cox.cif(PROFILE, 1), samples="independent"),
        "sieve-check": sieve.check_assumptions(visits, advice=False),
        "export-sieve": sieve.export(TIMES),
        "sieve-later-start": sieve.cif(PROFILE, 1, start_time=0.2),
        "sieve-average": sieve.marginal_cif(visits, 1, start_time=0.2),
        "transformed-integral": (2 * cox.cif(Z0, 1).integrate()).apply(anp.sqrt),
        "proper-imputation": proper,
        "proper-imputation-curve": proper.cif(1),
        "groups-regression": groups,
        "fine-gray-censoring": FineGrayFitter().fit(df, formula="x + g", censoring_formula="x + a"),
        "groups-censoring": censored,
        "censoring-model": censored.censoring_model_,
        "censoring-check": censored.check_censoring(),
        "cox-strata": strata,
        "average-of-strata": MissingCauseCoxFitter().fit(df, formula="x", strata="clinic").marginal_cif(df, 1),
        "classifier": cpkit.HorizonRegressionFitter(horizon=1).fit(df, formula="x", cause_model=LogisticRegression()),
        "cox-flexible": MissingCauseCoxFitter().fit(cohort(300), formula="x + C(g)", cause_model="flexible"),
        "cox-firth": MissingCauseCoxFitter(penalizer="firth").fit(df, formula="x + g"),
        "reciprocal": 1 / ImputedAalenJohansenFitter().fit(df.time, df.event).cif(1),
        "cox-pairs": MissingCauseCoxFitter().fit(df.assign(site=df.index // 12), formula="x + g", strata="site"),
        "sieve-bootstrap": IntervalCensoredSieveFitter(odds_rate=1, knots=0, variance="bootstrap", n_bootstrap=3).fit(
            visits, "lower", "upper", auxiliary="a"
        ),
        "cox-resampled": resampled[-1],
        "horizon-validation": cpkit.validate(cox, df.assign(k=df.clinic), times=1, cause=1, cluster_col="k", cv=2),
        "core": core_objects(df),
    }


def state_objects():
    df = simulate_care(150)
    columns = {"id_col": "id", "entry_col": "start", "state_col": "state", "censored": "censored"}
    states = cpkit.MultiStateFitter().fit(df, "stop", **columns)
    return {
        "states": states,
        "states-groups": cpkit.MultiStateFitter().fit(df, "stop", **columns, group_col="arm"),
        "states-cox": cpkit.MultiStateCoxFitter().fit(df, "stop", **columns),
        "states-curve": states.probability("aids", start_time=0.2, start_state="care"),
    }


def core_objects(df):
    process, _ = cpkit.read_process(df, auxiliary="a", cause_formula="time + a")
    likelihood = PartialLikelihood(
        WeightedRiskSet(process), 0, df[["x"]], ties="efron", interactions=[([0], process.times)]
    )
    point = likelihood(np.array([0.3, -0.1]))
    # Late entrants whose risks dwarf the others' take the exact path.
    entry = 0.5 * (df.time > 1)
    late = WeightedRiskSet(CountingProcess(df.time, df.event != 0, entry=entry))
    exact = Martingale(late, risks=np.where(entry > 0, 1e9, 1.0))
    hazard, influence = exact.cumulative_hazard()
    streamed = (influence.integrate(hazard).recurse(np.full(len(hazard), 0.9)) * 2.0).at(TIMES)
    later = cpkit.read_process(cohort(200), strata="site")[0].starting_at(0.3)
    return [
        point,
        point.martingale,
        point.score,
        exact,
        streamed,
        *cpkit.core.recurse_vector([influence], np.full((len(hazard), 1, 1), 0.9)),
        process.estimated_share(0),
        process.censoring_weights(1),
        later,
    ]


def fresh_objects():
    """Between them, these hold every class that can be stored."""
    return objects() | more_objects() | rare_objects() | state_objects()


def opened(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


def core_answers(stored):
    if hasattr(stored, "derivatives"):
        return stored.derivatives()[0]
    if isinstance(stored, CountingProcess):
        return stored.event_influence(0, stratum=0).variance()
    if isinstance(stored, Martingale):
        return stored.cumulative_hazard()[1].variance()
    if isinstance(stored, InfluenceFunction):
        return stored.variance()
    if hasattr(stored, "values"):
        return stored.influence(stored.values).variance()
    return stored.influence().variance()


def answers(stored, read=lambda table: table):
    """What a user would read from it, as one list. Each table that may hold limits is first passed through `read`."""
    if isinstance(stored, list):
        return np.concatenate([core_answers(each) for each in stored]).tolist()
    if isinstance(stored, pd.DataFrame):
        text = stored.select_dtypes(exclude="number").to_csv(lineterminator="\n")
        return [*text.encode(), *np.ravel(stored.select_dtypes("number")).tolist()]
    if isinstance(stored, cpkit.GroupIncidenceFitter):
        return [*answers(stored.contrast(1, 1), read), stored.test(1).p_value]
    if isinstance(stored, RiskModel):
        return np.ravel(stored.predict_cumulative_incidence(PROFILE)).tolist()
    if hasattr(stored, "penalizer") and stored._is_shrunken:
        return [*stored.params_, *np.ravel(stored.predict_cumulative_incidence(PROFILE, TIMES)).tolist()]
    if isinstance(stored, cpkit.MultiStateCoxFitter):
        return [*stored.params_, *stored.standard_errors_, *answers(stored.probability(None, "lost"))]
    if not hasattr(stored, "plot_cif") and not isinstance(stored, Curve):
        table = stored.at(TIMES) if hasattr(stored, "at") else stored.summary
        return np.ravel(read(table).select_dtypes("number")).tolist()
    if isinstance(stored, Curve):
        curve, tables = stored, []
    elif isinstance(stored, ImputedAalenJohansenFitter):
        curve, tables = stored.cif(1), [stored.predict(TIMES), read(stored.confidence_interval_), stored.event_table]
    else:
        curve = stored.cif(PROFILE, 1)
        tables = [stored.params_, stored.variance_matrix_, stored.predict_cumulative_incidence(PROFILE, TIMES)]
    if not isinstance(stored, Curve):
        tables += [stored.cause_model_.params_, stored.check_cause_model().p_value]
    return np.concatenate(
        [np.ravel(table) for table in (*tables, read(curve.at(TIMES)), read(curve.band().iloc[[0, -1]]))]
    ).tolist()


if __name__ == "__main__":
    folder = FOLDER / f"format-{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    index = folder / "answers.json"
    known = json.loads(index.read_text()) if index.exists() else {}
    warnings.simplefilter("ignore")
    reopened = {"cox-reopened": opened(FOLDER / "format-1" / "cox.pickle.gz")}
    for name, stored in (fresh_objects() | reopened).items():
        if name not in known:  # a file is written once
            (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored, protocol=4)))
            known[name] = answers(stored)
    index.write_text(json.dumps(known) + "\n")
