from cpkit import ImputedAalenJohansenFitter


def test_a_probability_has_no_ticks_above_one():
    ax = ImputedAalenJohansenFitter().fit([1, 2, 3, 4], [1, 2, 1, 2], censored=0).plot_cif(stacked=True)
    ax.set_ylim(0, 1.5)
    assert abs(max(ax.get_yticks()) - 1) < 1e-9
