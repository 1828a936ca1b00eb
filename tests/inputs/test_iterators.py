"""An option that takes a list takes any iterable."""

from numpy.testing import assert_allclose

import cpkit
from cpkit import ImputedAalenJohansenFitter, MissingCauseCoxFitter
from cpkit.statistics import gray_test
from tests.helpers.fitters import SMALL_SAMPLE
from tests.helpers.samples import plain_cohort

DF = plain_cohort(120)
CURVES = ImputedAalenJohansenFitter().fit(DF.time, DF.event)


@SMALL_SAMPLE
def test_iterators_serve_as_options():
    df, labels = DF.fillna(9), {9: "unknown"}
    assert (
        gray_test(df.time, df.g, df.event, 1, unknown=iter([9])).p_value
        == gray_test(DF.time, DF.g, DF.event, 1).p_value
    )
    assert cpkit.read_process(df, unknown=iter([9]), strata=iter("g"))[0].strata == [0, 1]
    assert_allclose(CURVES.cif(1).at(t / 2 for t in (1, 2)), CURVES.cif(1).at([0.5, 1]))
    options = {"unknown": labels.keys(), "formula": {1: iter("x"), 2: iter("xg")}}
    assert cpkit.bootstrap(MissingCauseCoxFitter(), df, n_bootstrap=2, **options).replicates.shape == (2, 3)
