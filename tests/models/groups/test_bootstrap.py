import pytest
from numpy.testing import assert_allclose

from cpkit import GroupIncidenceFitter, bootstrap
from cpkit.datasets import simulate_bakoyannis


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("adjustment", "option"),
    [(None, "cause_formula"), ("regression", "formula"), ("doubly-robust", "propensity_formula")],
)
def test_a_resample_keeps_what_a_transform_has_learnt(adjustment, option):
    """A kink at a learnt centre stays where it was, as one at a fixed number does."""
    df = simulate_bakoyannis(400).assign(g=lambda d: d.index % 2)

    def replicates(formula):
        fitter = GroupIncidenceFitter(adjustment=adjustment)
        return bootstrap(fitter, df, n_bootstrap=2, group_col="g", **{option: formula}).replicates

    kink = "np.abs(z1 - {:.17g})".format
    fixed = kink(df.z1.mean()) if adjustment else df[df.event != 0].groupby("g").z1.mean().map(kink).to_dict()
    assert_allclose(replicates("np.abs(center(z1))"), replicates(fixed), atol=1e-8)
