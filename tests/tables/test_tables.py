"""The tables of a paper: their numbers, their text and their files."""

import gzip
import io
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose

import cpkit
from cpkit import MissingCauseCoxFitter, describe_unknown_causes, regression_table
from cpkit.display.numbers import interval_text, p_text
from cpkit.display.report import latex_text
from cpkit.exceptions import CpkitWarning
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit
from tests.helpers.samples import cohort, split
from tests.stored.write import FOLDER

pytestmark = SMALL_SAMPLE

DF = cohort(300).assign(arm=lambda d: np.array(["a: low", "b", "c"])[d.region])
RATIO = "Hazard ratio (95% CI)"
GREEK = "".join(map(chr, range(ord("α"), ord("ω") + 1)))


def cox(formula, df=DF, **options):
    return MissingCauseCoxFitter().fit(df, formula=formula, **options)


@pytest.mark.parametrize(
    ("p", "text"),
    [(0.045, "0.045"), (0.04996, "0.04996"), (0.0504, "0.050"), (0.0004, "<0.001"), (0.234, "0.23"), (0.999, ">0.99")],
)
def test_p_values(p, text):
    assert p_text(p) == text


def test_intervals_keep_the_digits_that_matter():
    assert interval_text(1.4812, 1.279, 1.714, True) == "1.48 (1.28 to 1.71)"
    assert interval_text(1.0012, 1.0004, 1.0021, True) == "1.001 (1.000 to 1.002)"
    assert interval_text(0.02, 0.003, 0.2, True) == "0.020 (0.003 to 0.200)"
    assert interval_text(0.0031, -0.0042, 0.0104, False) == "0.003 (-0.004 to 0.010)"


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_levels_have_their_counts_and_ratios(kind):
    df = DF[:150]
    model = fit(kind, df, formula="arm + x + g")
    table = regression_table(model, cause=2, labels={"x": "Dose", ("g", 1): "yes"})
    assert list(table.index) == [*(("arm", a) for a in ("a: low", "b", "c")), ("Dose", ""), ("g", "0"), ("g", "yes")]
    groups = [*(df.arm == arm for arm in ("a: low", "b", "c")), df.x.notna(), df.g == 0, df.g == 1]
    counts = [[rows.sum(), (df.event[rows] == 2).sum(), df.event[rows].isna().sum()] for rows in groups]
    assert table[["N", "Events", "Unknown"]].astype(int).to_numpy().tolist() == counts
    row = model.summary.loc[2, "arm[T.c]"]
    assert table.iloc[2, 3] == "{:.2f} ({:.2f} to {:.2f})".format(*row.iloc[[1, 5, 6]])
    assert table.iloc[0, 3] == "Reference" and float(table.iloc[2, 4]) == pytest.approx(row["p"], abs=0.005)


def test_counts_are_of_subjects():
    weighted = cox("arm", weights_col="count", weight_type="frequency")
    assert regression_table(weighted).equals(regression_table(cox("arm", DF.loc[DF.index.repeat(DF["count"])])))
    rows = cox("arm", split(DF), entry_col="entry", id_col="id")
    assert regression_table(rows)["N"].equals(regression_table(weighted.fit(DF, formula="arm"))["N"])
    dropped = MissingCauseCoxFitter(method="complete-case").fit(DF, formula="x")
    assert regression_table(dropped, cause=1)["N"].item() == str(DF.event.notna().sum())


def test_references_curves_and_interactions():
    model = cox("C(arm, contr.treatment('b')) * g + bs(x, df=4) + w + I(w**2) + C(clinic > 6)")
    table = regression_table(model, cause=1)
    assert table.index[table[RATIO] == "Reference"].tolist() == [
        ("arm at g = 0", "b"),
        ("g at arm = b", "0"),
        ("clinic > 6", "False"),
    ]
    assert table.loc[("x", "spline, 4 df"), [RATIO, "p"]].tolist() == ["", p_text(model.wald_test((1, "x")).p_value)]
    assert table.loc[("w", "2 df"), "p"] == p_text(model.wald_test(["w", "I(w**2)"], cause=1).p_value)
    assert table.loc[("arm × g", "a: low"), "N"] == str(((DF.arm == "a: low") & (DF.g == 1)).sum())
    timed = regression_table(cox("arm", time_interactions={"arm": "t"}), cause=1)
    assert timed.index.unique("variable").tolist() == ["arm at t = 0", "arm × t"]


def test_fits_side_by_side():
    risk = cpkit.HorizonRegressionFitter(horizon=1, link="identity").fit(DF, formula="x + arm")
    table = regression_table({"Crude": cox("arm"), "Risk": risk})
    assert list(table.columns[[3, 8]]) == [("Crude", RATIO), ("Risk", "Risk difference (95% CI)")]
    assert table.loc[("cause 1", "x", ""), ("Risk", "Events by 1")] == str(((DF.event == 1) & (DF.time <= 1)).sum())
    assert regression_table({"Crude": cox("arm"), "Adjusted": cox("arm + x")}).columns[0] == ("", "N")
    assert table.index.get_level_values("cause").tolist() == ["cause 1"] * 4 + ["cause 2"] * 4
    assert table.loc[("cause 1", "x", ""), "Crude"].tolist() == [""] * 5
    assert table.loc[("cause 1", "x", ""), "Risk"].iloc[3].startswith(f"{risk.params_[1, 'x']:.2f}")
    apart = regression_table({"All": cox("arm"), "Some": cox("arm", DF[:200])}, cause=1)
    assert apart["Some", "N"].astype(int).sum() == 200 and pickle.loads(pickle.dumps(apart)).equals(apart)
    with pytest.raises(TypeError, match="dict"):
        regression_table([risk])


def test_a_pool_has_mean_counts():
    frames = [DF.assign(g=np.where(DF.index < 60, (DF.index % k == 0), DF.g)) for k in (2, 3)]
    pooled = cpkit.pool(fits := [cox("g + x", df) for df in frames])
    row = regression_table(pooled, cause=1).loc[("g", "1")]
    assert float(row["N"]) == np.mean([df.g.sum() for df in frames])
    assert regression_table(fits[0], cause=1).loc[("g", "1"), "N"] == str(frames[0].g.sum())
    assert row[RATIO] == interval_text(*pooled.contrast({"g": 1}, {"g": 0}, 1).iloc[0, [0, 2, 3]], True)
    assert_allclose(pooled.term_tests()["p"], pooled.summary["p"])


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_a_fit_of_format_1_has_a_table_without_counts(kind):
    model = pickle.loads(gzip.decompress((FOLDER / "format-1" / f"{kind}.pickle.gz").read_bytes()))
    table = regression_table(model)
    assert table.shape[1] == 2 and set(table["p"]) - {""} <= {*map(p_text, [*model.summary.p, *model.term_tests().p])}


def test_a_diverging_level_is_not_estimable():
    with pytest.warns(ConvergenceWarning):
        model = cox("arm + x", DF.dropna().assign(event=lambda d: d.event.mask((d.arm == "c") & (d.event == 2), 1)))
    assert regression_table(model, cause=2).loc[("arm", "c"), ["Events", RATIO]].tolist() == ["0", "not estimable"]
    with pytest.warns(CpkitWarning, match="has no test"):
        assert model.term_tests()["p"].isna().tolist() == [False, False, True, False]
    with pytest.warns(CpkitWarning, match="not estimable"):
        assert model.contrast({"arm": ["b", "c"]}, {"arm": "a: low"}, 2)["estimate"].isna().tolist() == [False, True]


def test_names_stay_text_in_every_file():
    names = {"arm": "=SUM(A1)", "x": "<b>5% & $x_1$", ("arm", "b"): "#N/A", ("arm", "c"): "[≥2]"}
    table = regression_table({"=A1": cox("arm + x")}, cause=1, labels=names).iloc[:, 2:]
    assert "<b>" not in table.to_html() + table._repr_html_()
    latex = table.to_latex(caption=r"\emph{Mine}")
    assert all(part in latex for part in (r"5\% \& \$x\_1\$", r"\#N/A", r"{[}$\geq$2{]}", r"95\% CI", r"\emph{Mine}"))
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as writer:
        pd.DataFrame(["=1+1"]).to_excel(writer, sheet_name="Table", startrow=20)
        table.to_excel(writer, sheet_name="Table")
    kinds = {cell.value: cell.data_type for row in openpyxl.load_workbook(file)["Table"] for cell in row}
    assert [kinds[text] for text in ("=SUM(A1)", "=A1", "#N/A", "=1+1")] == ["s", "s", "s", "f"]


def test_names_stay_text_in_csv_markdown_and_unmerged_headings():
    names = {"arm": "@A1", "x": "ΔΑ *x*", ("arm", "b"): "-1+A1", ("arm", "c"): "<b>|\nc"}
    risk = cpkit.HorizonRegressionFitter(horizon=1, link="identity").fit(DF.assign(x=-DF.x), formula="x + arm")
    table = regression_table({"=M": risk, "B": risk}, cause=1, labels=names)
    assert table.iloc[0, 3].startswith("-0.")

    read = pd.read_csv(io.StringIO(table.to_csv()), header=[0, 1], index_col=[0, 1], dtype=str).fillna("")
    assert read.index[2] == ("'@A1", "'-1+A1") and read.columns[3][0] == "'=M"
    assert read.to_numpy().tolist() == table.to_numpy().tolist()
    assert table.to_csv(escape=False) == pd.DataFrame(table).to_csv()
    assert r"$\Delta$$\mathrm{A}$" in table.to_latex() and latex_text(GREEK + GREEK.upper()).isascii()

    table.to_excel(file := io.BytesIO(), engine="openpyxl", merge_cells=False)
    cells = [cell for row in openpyxl.load_workbook(file).active for cell in row if str(cell.value).startswith("=")]
    assert cells and {cell.data_type for cell in cells} == {"s"}

    lines = [[cell.strip() for cell in line.split(" | ")] for line in table.to_markdown().splitlines()]
    assert lines[0][:2] + lines[0][5:6] == ["| variable", "level", "=M: Risk difference (95% CI)"]
    assert lines[2][0] == r"| ΔΑ \*x\*" and lines[-1][1] == r"\<b\>\| c"
    assert lines[-1][6] == table.iloc[-1, 4]


def test_unknown_causes_are_compared_and_shared():
    df = DF[["time", "event", "x", "arm", "count"]]
    options = {"formula": "x + arm", "weights_col": "count", "weight_type": "frequency"}
    found = describe_unknown_causes(df, times=[0.4], **options)
    failures = df.loc[df.index.repeat(df["count"])].query("event != 0")
    known, unknown = failures.dropna(), failures[failures.event.isna()]
    difference = (unknown.x.mean() - known.x.mean()) / np.sqrt((known.x.var() + unknown.x.var()) / 2)
    assert_allclose(found.summary.loc["x"].iloc[0, [0, 1, 4]], [known.x.mean(), unknown.x.mean(), difference])
    assert found.table.loc[("x", "mean (SD)"), "Known"] == f"{known.x.mean():.1f} ({known.x.std():.1f})"
    assert found.summary.loc["arm", "unknown"].tolist() == unknown.arm.value_counts().sort_index().tolist()
    early = failures.event[failures.time <= 0.4].isna()
    assert found.summary.loc[("time", "up to 0.4"), "percent unknown"] == pytest.approx(100 * early.mean())
    model = MissingCauseCoxFitter().fit(df, **options)
    assert_allclose(found.counts["expected"], model.cause_probabilities_.mul(df["count"], axis=0).sum())
    assert found.counts["expected"].sum() == pytest.approx(len(failures))
    assert "frequency" in repr(pickle.loads(pickle.dumps(found))) and "<table" in found._repr_html_()


def test_partly_known_and_misrecorded_causes():
    df = cohort(300, n_causes=3)[["time", "event", "x", "traced"]]
    df.loc[df.event.isin([1, 2]) & df.traced & (df.index % 4 == 0), "event"] = 12
    found = describe_unknown_causes(df, candidates={12: [1, 2]}, eligible_col="traced")
    assert found.table.loc[("Expected failures", "cause 3"), "Partly known"] == "0"
    totals = [(df.event == 12).sum(), (df.traced & (df.event != 0)).sum()]
    assert found.summary.loc[("Eligible failures", ""), ["partly known", "all"]].tolist() == totals
    errors = pd.DataFrame([[0.9, 0.1], [0.0, 1.0]], [1, 2], [1, 2])
    found = describe_unknown_causes(DF[["time", "event"]].dropna(), misclassification=errors)
    assert found.counts.loc[1, "expected"] == pytest.approx(found.counts.loc[1, "recorded"] / 0.9, rel=0.01)
    assert found.table.loc[("Recorded as", "cause 1"), "All"] == str((DF.event == 1).sum())


def test_columns_that_nobody_chose_may_have_gaps_or_be_names():
    df = DF[["time", "event"]].assign(x=DF.x.mask(DF.g == 1), name="patient " + DF.index.astype(str))
    with pytest.warns(CpkitWarning, match="'name'.*left out"):
        found = describe_unknown_causes(df)
    assert found.summary.loc[("x", "(missing)"), "all"] == ((DF.g == 1) & (DF.event != 0)).sum()
    assert "nan" not in repr(describe_unknown_causes(DF[["time", "event", "x", "g"]].dropna()))


@pytest.mark.parametrize("length", [1, 40, 120])
def test_summaries_fit_the_page_with_whole_intervals(length, capsys):
    name = "x" * length
    df = DF.assign(event=DF.event.map({0: 0, 1: "death from " + "heart " * 8, 2: "other"})).rename(columns={"x": name})
    cox(f"{name} + arm", df).print_summary()
    cox(f"{name} + arm", df).print_summary(columns=list(cox("g").summary))
    cpkit.ImputedAalenJohansenFitter().fit(df.time, df.event).print_summary()
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 100 and all(line.count("lower") == line.count("upper") for line in lines)


def test_the_nonparametric_summary(capsys):
    model = cpkit.ImputedAalenJohansenFitter().fit(DF.time, DF.event, weights=DF.w)
    model.print_summary(times=1, cause=2)
    text = capsys.readouterr().out
    assert (
        "{estimate:.3f} ({lower:.3f}, {upper:.3f})".format(**model.cif(2).at(1).iloc[0]) in text and "sampling" in text
    )
    assert model.summary.loc[(2, 1.0), "events"] == pytest.approx(DF.w[(DF.event == 2) & (DF.time <= 1)].sum())
