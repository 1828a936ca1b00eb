"""Shares from a classifier, which predicts each failure without having seen it."""

from typing import Any, Self

import numpy as np
import pandas as pd

from cpkit._progress import progress
from cpkit._storage import Stored
from cpkit.constants import CALIBRATION_GROUPS, CLASSIFIER_FOLDS, LARGE_WEIGHT, POORLY_KNOWN_PART
from cpkit.exceptions import warn
from cpkit.inputs.classifier import ORIGIN, Classifier
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array, dealt, ratio


class Folds:
    """The eligible failures, dealt into folds by whole units. Neither depends on the order of the rows.

    Attributes
    ----------
    order : ndarray
        The failures, sorted by their contents.
    of_rows : ndarray
        The fold of each.
    seed : int
        For a classifier that has none.
    """

    def __init__(self, sample: Sample, rows: Array, inputs: list[pd.DataFrame], random_state: Any) -> None:
        classifier: Classifier = sample.options.cause_model
        own_seeds = [int(seed) for seed in classifier.seeds.values() if isinstance(seed, int | np.integer)]
        generator = np.random.default_rng([int(np.random.default_rng(random_state).integers(2**32)), *own_seeds])
        self.seed = int(generator.integers(2**31))

        # Single precision hides the rounding that standardising in another order leaves.
        columns = [values for table in inputs for values in table.to_numpy(np.float32).T]
        keys = [*(key[rows] for key in sample.tie_breakers()), *columns, sample.durations[rows], sample.codes[rows]]
        self.order = np.lexsort(keys)

        # A unit takes the place of its first failure, so that each fold has its part of every cause.
        _, first, units = np.unique(_units(sample)[rows[self.order]], return_index=True, return_inverse=True)
        if len(first) < 2:
            raise ValueError("A classifier needs failures in at least two clusters. Give another cause_model.")
        self.count = min(CLASSIFIER_FOLDS, len(first))
        self.of_rows = np.empty(len(rows), dtype=np.intp)
        self.of_rows[self.order] = dealt(np.argsort(first), self.count, generator)[units]


class ClassifierFit(Stored, tag="classifier fit"):
    """A cross-fitted classifier of the causes, or of whether a cause is known, with how well it predicts.

    Every figure is of failures that the classifier had not seen.

    Attributes
    ----------
    accuracy : float
        The part of the failures whose outcome is the likeliest one.
    summary : DataFrame
        For each outcome, its observed and predicted proportions, and the Brier score of its probability. The scaled
        Brier score is 0 for a classifier that knows only the proportions, and 1 for a perfect one. The calibration
        slope is of the outcome on its probability: below 1, the probabilities are too extreme.
    calibration : DataFrame
        The predicted and observed proportions in each fifth of an outcome's probabilities.
    inputs : list of str
    """

    def __init__(
        self, sample: Sample, rows: Array, inputs: pd.DataFrame, classes: Array, outcomes: pd.Index, folds: Folds
    ) -> None:
        """`classes` are places among the `outcomes`, and are negative for the failures that are not learnt from."""
        self._classifier: Classifier = sample.options.cause_model
        self._outcomes = outcomes
        self.inputs = list(inputs.columns)
        weights = sample.weights[rows] / sample.weights[rows].mean()
        is_weighted = np.ptp(weights) > 0

        # Train without each fold, and predict it.
        self._trained: list[tuple[Array, Classifier | None]] = []
        self._held_out = np.zeros((len(outcomes), len(rows)))
        for fold in progress(range(folds.count), "Cross-fitting", sample.options.show_progress):
            training = folds.order[((folds.of_rows != fold) & (classes >= 0))[folds.order]]
            seen, codes = np.unique(classes[training], return_inverse=True)
            if not len(seen):
                raise ValueError("Every known cause is in one fold, so a classifier has nothing to learn from.")
            trained = None
            if len(seen) > 1:
                own_weights = weights[training] if is_weighted else None
                trained = self._classifier.trained(inputs.iloc[training], codes, own_weights, folds.seed)
            self._trained.append((seen, trained))
            self._held_out[:, folds.of_rows == fold] = self._predicted(fold, inputs[folds.of_rows == fold])

        # Judge those predictions.
        is_seen = classes >= 0
        probabilities = self._held_out[:, is_seen]
        observed = classes[is_seen] == np.arange(len(outcomes))[:, None]
        weights = weights[is_seen] / weights[is_seen].sum()
        self.accuracy = float((probabilities.argmax(axis=0) == classes[is_seen]) @ weights)
        self.summary = _scores(observed, probabilities, weights).set_axis(outcomes)
        tables = [_calibration(*pair, weights) for pair in zip(observed, probabilities)]
        self.calibration = pd.concat(tables, keys=outcomes)

    def held_out(self) -> Array:
        """The probability of each outcome (down) for each eligible failure (across), from the other folds."""
        return self._held_out

    def predict(self, inputs: pd.DataFrame) -> Array:
        """The probability of each outcome (down) for some new `inputs` (across): the mean of the folds'."""
        return np.mean([self._predicted(fold, inputs) for fold in range(len(self._trained))], axis=0)

    def reported(self, small_sample: bool, alpha: float | None = None) -> Self:
        """This fit itself, which has no intervals for those to change."""
        return self

    @property
    def description(self) -> str:
        """What a summary says of the classifier."""
        commonest = self.summary["observed"].max()
        ratios = self.summary["observed/expected"].dropna()
        return (
            f"{self._classifier.name}, cross-fitted in {len(self._trained)} folds: accuracy {self.accuracy:.2f} "
            f"({commonest:.2f} by the commonest), observed/expected {ratios.min():.2f} to {ratios.max():.2f}"
        )

    def __repr__(self) -> str:
        return f"<cpkit: {self.description}>\n{self.summary.round(3).to_string()}"

    def _predicted(self, fold: int, inputs: pd.DataFrame) -> Array:
        """What the classifier that was trained without a fold predicts. An outcome that it never saw has none."""
        seen, trained = self._trained[fold]
        probabilities = np.zeros((len(self._outcomes), len(inputs)))
        probabilities[seen] = 1.0 if trained is None else trained.probabilities(inputs)
        if not (np.allclose(probabilities.sum(axis=0), 1, atol=1e-4) and (probabilities >= 0).all()):
            raise ValueError(f"{self._classifier.name}.predict_proba gave what are not probabilities that sum to 1.")
        return np.asarray(probabilities / probabilities.sum(axis=0))


def augmented_shares(observed: Array, causes: ClassifierFit, knowing: ClassifierFit, weights: Array) -> Array:
    """The shares p + (known/π)(observed − p), as causes by failures. `observed` is zero where a cause is unknown.

    An error in p or in π alone does not move their mean, so they can be held fixed in the influence.
    """
    is_known = observed.any(axis=0)
    chances = knowing.held_out()[0]
    poorly_known = np.average(chances * LARGE_WEIGHT < 1, weights=weights)
    if poorly_known > POORLY_KNOWN_PART:
        warn(
            f"The classifier gives {poorly_known:.0%} of the failures a chance below {1 / LARGE_WEIGHT:g} of a known "
            "cause. Their shares rest on few known causes, so the estimates may be unstable and the standard errors "
            "too small. If it is overconfident, as missingness_model_ shows, use a smoother one."
        )
    probabilities = causes.held_out()
    return np.asarray(probabilities + is_known / np.maximum(chances, 1 / LARGE_WEIGHT) * (observed - probabilities))


def _units(sample: Sample) -> Array:
    """A number for each row, which is equal within whatever must stay in one fold. A subject fails only once."""
    if sample.frame.index.name == ORIGIN:
        return sample.frame.index.to_numpy()
    units = np.arange(len(sample.codes)) if sample.clusters is None else sample.clusters
    return units if sample.matched_sets is None else np.where(sample.matched_sets < 0, units, -1 - sample.matched_sets)


def _scores(observed: Array, probabilities: Array, weights: Array) -> pd.DataFrame:
    """The `summary` of each outcome, from weights that sum to 1."""
    proportions = observed @ weights
    expected = probabilities @ weights
    brier = (observed - probabilities) ** 2 @ weights
    centred = probabilities - expected[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):  # an outcome may be absent, or its probability constant
        columns = {
            "observed": proportions,
            "expected": expected,
            "observed/expected": proportions / expected,
            "brier": brier,
            "scaled brier": 1 - brier / (proportions * (1 - proportions)),
            "calibration slope": (centred * observed) @ weights / (centred**2 @ weights),
        }
    return pd.DataFrame(columns)


def _calibration(observed: Array, probabilities: Array, weights: Array) -> pd.DataFrame:
    """The mean probability of one outcome, and its proportion, in groups of equal size. Ties stay together."""
    edges = np.quantile(probabilities, np.arange(1, CALIBRATION_GROUPS) / CALIBRATION_GROUPS)
    groups = np.unique(edges.searchsorted(probabilities), return_inverse=True)[1]
    totals = np.bincount(groups, weights)
    columns = {
        "failures": np.bincount(groups),
        "expected": ratio(np.bincount(groups, weights * probabilities), totals),
        "observed": ratio(np.bincount(groups, weights * observed), totals),
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, len(totals) + 1, name="group"))
