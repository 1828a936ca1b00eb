"""A row of a regression's table names the ratio that it shows."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cpkit
from cpkit import regression_table
from cpkit.display.labels import Labels
from cpkit.fitting.table_rows import table_rows
from tests.helpers.fitters import REGRESSIONS, SMALL_SAMPLE, fit
from tests.helpers.samples import cohort

pytestmark = SMALL_SAMPLE

LEVELS = {"arm": ["a", "b", "c"], "sex": ["F", "M"], "ecog": [0, 1, 2]}
RNG = np.random.default_rng(0)
DF = cohort(500, unknown=0).assign(**{name: RNG.choice(levels, 500) for name, levels in LEVELS.items()})


def fitted(formula, kind="cox", **options):
    fitter = cpkit.HorizonRegressionFitter(horizon=1) if kind == "horizon" else None
    return fit(kind, DF, fitter, formula=formula, **options)


def as_named(model, row):
    """The contrast that a row's name describes, with the columns that it does not mention at arbitrary values."""
    variable, _, averaged = row.variable.partition(", averaged over ")
    variable, _, conditions = variable.partition(" at ")
    profile = {"arm": "c", "sex": "M", "ecog": 1, "x": 0.7, "w": 1.3}
    profile |= {name: int(at) if at.isdigit() else at for name, at in re.findall(r"(\w+) = (\w+)", conditions)}

    # Each factor is a difference: from its reference to its level, or from 0 to 1.
    levels, references = iter(row.level.split(" × ")), iter(row.against.split(" × "))
    points = [(1.0, profile)]
    for name in variable.split(" × "):
        ends = (next(levels), next(references)) if name in LEVELS else (1, 0)
        points = [(weight * sign, at | {name: end}) for weight, at in points for sign, end in zip((1, -1), ends)]
    if averaged:
        points = [(weight / 3, at | {averaged: level}) for weight, at in points for level in LEVELS[averaged]]
    terms = model.encode([at for _, at in points], 1)
    return np.array([weight for weight, _ in points]) @ terms @ model.params_[1][terms.columns]


FORMULAS = [
    "sex / arm",
    "sex:arm",
    "arm:x",
    "arm / x + sex:x",
    "sex / (arm * x)",
    "arm:sex + arm:C(ecog)",
    "arm * sex * x",
    "sex:x:w + x",
    "C(ecog, contr.sum) * sex",
    "C(ecog, contr.helmert) * sex * x",
    "C(arm, contr.treatment('b')) * sex",
]


@pytest.mark.parametrize(
    ("kind", "formula"),
    [("cox", formula) for formula in FORMULAS] + [(kind, FORMULAS[0]) for kind in [*REGRESSIONS[1:], "horizon"]],
)
def test_each_ratio_is_the_contrast_that_its_row_names(kind, formula):
    model = fitted(formula, kind)
    rows = table_rows(model._results, 0, Labels(None))
    assert sum(len(row.places) for row in rows) == len(model.params_[1].drop("Intercept", errors="ignore"))
    for row in rows:
        if row.places and not row.is_curve:
            assert model.params_.iloc[row.places[0]] == pytest.approx(as_named(model, row)), row


def variables(formula, **options):
    return regression_table(fitted(formula, **options), cause=1).index.unique("variable").tolist()


def test_what_is_no_plain_contrast_keeps_its_own_name():
    assert variables("sex / bs(x, df=3)")[1:] == ["x at sex = F", "x at sex = M"]
    assert variables("sex:x", strata="sex") == ["x at sex = F", "x at sex = M"]
    assert variables("C(sex, contr.sum) * x")[:2] == ["C(sex, contr.sum)[S.F]", "x, averaged over sex"]
    own = "C(ecog, [[1, 1], [2, 0], [0, 3]])"
    table = regression_table(fitted(f"{own} * x"), cause=1)
    assert table.index.tolist() == [("ecog at x = 0", "2 df"), (f"x at {own} = 0", ""), ("ecog × x", "2 df")]


@pytest.mark.slow
def test_fits_share_a_row_only_for_the_same_ratio():
    fits = {"A": fitted("arm + sex"), "B": fitted("C(arm, contr.treatment('b')) + sex"), "C": fitted("arm")}
    names = ["arm, against a", "sex", "arm, against b"]
    table = regression_table(fits, cause=1)
    assert table.index.unique("variable").tolist() == names
    assert [bool(table.loc[(names[0], "c"), (fit, "p")]) for fit in fits] == [True, False, True]

    ax = plt.subplots()[1]
    for model in fits.values():
        model.plot(columns=1, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels() if label.get_text()[0] in "as"] == names
