"""One cohort gives one fit, whichever file or library it has been through."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from cpkit import ImputedAalenJohansenFitter
from cpkit.statistics import gray_test
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit, numbers
from tests.helpers.samples import cohort

RAW = cohort(200)
COHORT = pd.DataFrame(
    {
        "time": RAW.time.round(1),
        "event": RAW.event.map({0: "alive", 1: "cœur", 2: "other"}).fillna("no record"),
        "x": RAW.x.round(2),
        "smoker": RAW.g == 1,
        "grade": pd.Categorical(np.array(["I", "II", "III"])[RAW.region]),
        "ward": "W" + RAW.clinic.astype(str),
        "wave": pd.to_datetime("2020-01-01") + pd.to_timedelta(366 * RAW.site, unit="D"),
    }
)
LABELS = {"censored": "alive", "unknown": "no record"}

pytestmark = SMALL_SAMPLE


def through(writer, reader, df=COHORT, written=None, **options):
    def read(folder):
        path = folder / ("cohort.xlsx" if writer == "excel" else "cohort")
        getattr(df, f"to_{writer}")(path, **(written or {"index": False}))
        return reader(path, **options)

    return read


def as_from_sas(_):
    return COHORT.assign(**{name: COHORT[name].astype(str).str.encode("utf-8") for name in ("event", "grade", "ward")})


SINGLE = COHORT.astype({"time": "float32", "x": "float32"})
SOURCES = {
    "csv": through("csv", pd.read_csv, parse_dates=["wave"]),
    "csv, nullable": through("csv", pd.read_csv, parse_dates=["wave"], dtype_backend="numpy_nullable"),
    "csv, arrow": through("csv", pd.read_csv, engine="pyarrow", dtype_backend="pyarrow"),
    "excel": through("excel", pd.read_excel),
    "stata": through("stata", pd.read_stata, SINGLE, {"write_index": False, "version": 118}),
    "parquet": through("parquet", pd.read_parquet),
    "parquet, nullable": through("parquet", pd.read_parquet, SINGLE, dtype_backend="numpy_nullable"),
    "parquet, arrow": through("parquet", pd.read_parquet, SINGLE, dtype_backend="pyarrow"),
    "polars, parquet": through("parquet", pl.read_parquet, SINGLE),
    "polars, csv": through("csv", pl.read_csv, try_parse_dates=True),
    "bytes": as_from_sas,
    "decimals": lambda _: COHORT.assign(x=COHORT.x.astype(str).map(decimal.Decimal), wave=COHORT.wave.dt.date),
}


def results(kind, df):
    if kind == "curves":
        model = ImputedAalenJohansenFitter().fit(
            df["time"], df["event"], clusters=df["ward"], auxiliary=df["grade"], **LABELS
        )
        test = gray_test(df["time"], df["wave"], df["event"], "cœur", **LABELS)
        return [*model.cif("cœur").at([0.2, 0.6]).to_numpy().ravel(), test.test_statistic]
    strata = {} if kind == "sieve" else {"strata": "wave"}
    model = fit(kind, df, formula="I(x >= 0.3) + x * smoker + grade", cluster_col="ward", **LABELS, **strata)
    profile = {"x": 0.3, "smoker": True, "grade": "II", "wave": pd.Timestamp("2021-01-01")}
    return numbers(model, profile, [0.2, 0.6])


@pytest.fixture(scope="module", params=[*REGRESSIONS, "curves"])
def expected(request):
    return request.param, results(request.param, COHORT)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("source", SOURCES)
def test_one_fit(expected, source, tmp_path):
    kind, right = expected
    assert_allclose(results(kind, SOURCES[source](tmp_path)), right, rtol=1e-9)


def test_pandas_new_strings(expected):
    kind, right = expected
    with pd.option_context("future.infer_string", True):
        assert_allclose(
            results(kind, COHORT.astype(dict.fromkeys(["event", "grade", "ward"], "string[pyarrow]"))), right
        )


def arrow(values):
    return pd.arrays.ArrowExtensionArray(values)


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_arrow_dictionaries_are_categories_and_nan_is_missing(kind):
    plain = RAW[["time", "event"]].assign(grade=pd.Categorical(RAW.region.astype(str)))
    events = RAW.event.to_numpy()
    for column in (arrow(pa.array(events)), pd.arrays.FloatingArray(events, np.zeros(len(events), dtype=bool))):
        df = plain.assign(event=column, grade=arrow(pa.array(plain.grade)))
        assert_allclose(numbers(fit(kind, df)), numbers(fit(kind, plain)))
        assert df.grade.dtype == arrow(pa.array(plain.grade)).dtype
