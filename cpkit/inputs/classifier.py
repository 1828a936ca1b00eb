"""A user's scikit-learn classifier, as the option ``cause_model`` holds it."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.numerics.arrays import Array

ORIGIN = "resampled from"  # the name of the index by which a bootstrap says which rows are copies of one unit


class Classifier(Stored, tag="classifier"):
    """An unfitted copy of a classifier, and the copies that a fit has trained. A pickle keeps only the name."""

    _estimator: Any = None

    def __init__(self, estimator: Any) -> None:
        if isinstance(estimator, type) or not (hasattr(estimator, "fit") and hasattr(estimator, "predict_proba")):
            raise TypeError(
                "cause_model must be 'auto', 'linear', 'flexible', or a scikit-learn classifier that has "
                f"predict_proba, such as HistGradientBoostingClassifier(), not {estimator!r}."
            )
        self.name = type(estimator).__name__
        self._estimator = _clone(estimator)

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name}

    def __deepcopy__(self, memo: Any) -> "Classifier":
        return self

    def __repr__(self) -> str:
        return self.name

    @property
    def estimator(self) -> Any:
        """The classifier itself."""
        if self._estimator is None:
            raise ValueError(
                f"This fit's cause model was a {self.name}, and a pickle keeps no classifier. So it cannot be "
                "refitted, or share out the unknown causes of new data. Fit again, with cause_model=."
            )
        return self._estimator

    @property
    def seeds(self) -> dict[str, Any]:
        """Every ``random_state`` among the classifier's parameters."""
        parameters = self.estimator.get_params() if hasattr(self.estimator, "get_params") else {}
        return {name: value for name, value in parameters.items() if name.split("__")[-1] == "random_state"}

    def trained(self, inputs: pd.DataFrame, classes: Array, weights: Array | None, seed: int) -> "Classifier":
        """A copy that has learnt some `classes`. Any part of it that has no seed gets this one."""
        twin = Classifier(self.estimator)
        if unseeded := [name for name, value in self.seeds.items() if value is None]:
            twin.estimator.set_params(**dict.fromkeys(unseeded, seed))
        twin.estimator.fit(inputs, classes, **({} if weights is None else {self._weight_argument(): weights}))
        return twin

    def probabilities(self, inputs: pd.DataFrame) -> Array:
        """What a trained copy predicts, as classes by rows."""
        return np.asarray(self.estimator.predict_proba(inputs), dtype=float).T

    def _weight_argument(self) -> str:
        """The name by which ``fit`` takes sampling weights. A pipeline passes them to its last step."""
        estimator = self.estimator
        prefix = ""
        while hasattr(estimator, "steps"):
            name, estimator = estimator.steps[-1]
            prefix += f"{name}__"
        parameters = inspect.signature(estimator.fit).parameters.values()
        if not any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in parameters):
            raise ValueError(
                f"{type(estimator).__name__} takes no sample_weight, so it cannot learn from sampling weights. "
                "Give another cause_model."
            )
        return f"{prefix}sample_weight"


def _clone(estimator: Any) -> Any:
    from sklearn.base import clone  # scikit-learn is optional

    return clone(estimator, safe=False)
