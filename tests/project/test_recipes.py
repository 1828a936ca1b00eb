"""The manual's recipes recover the truth of their simulations."""

import numpy as np

from tests.helpers.files import SNIPPETS


def test_the_recipes_give_what_they_promise():
    made = {}
    exec("\n".join(SNIPPETS["recipes.md"]), made)

    def errors_off(name, truth):
        return abs((made[name].params_ - truth) / made[name].standard_errors_).max()

    assert errors_off("naive", [0.7, 0]) > 4
    for name in ("corrected", "subsample", "algorithm"):
        assert errors_off(name, [0.7, 0]) < 3
    assert errors_off("strains", np.log([0.2, 0.8])) < 3
    assert made["above_30"].p_value < 0.001 and made["strains_differ"].p_value < 0.001
    assert (np.diff(made["efficacy"][["lower", "efficacy", "upper"]]) > 0).all()
    assert errors_off("nested", [0.7]) < 3
    for name in ("reweighted", "case_cohort"):
        risk = made[name].cif({"marker": 0}, 1).at(3)
        assert errors_off(name, [0.7, 0]) < 3 and abs(risk.estimate.item() + np.expm1(-0.06) / 2) < 3 * risk.se.item()
    landmark, from_the_start = made["landmark"].at(3), made["by_response"].contrast(True, 1).at(3)
    assert abs(landmark.estimate.item()) < 3 * landmark.se.item()
    assert from_the_start.estimate.item() < -4 * from_the_start.se.item()
    risk = made["by_clinic"].cif(1).at(1)
    assert abs(risk.estimate.item() + np.expm1([-1, -1 / 3]).mean() / 2) < 3 * risk.se.item()
