"""From a sample with unknown causes to a counting process, by each of the methods."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from cpkit._storage import Stored
from cpkit.constants import FAILURES_RULED_OUT, LARGE_WEIGHT, LOW_CHANCES_IN_BLOCK, VANISHING_PROBABILITY
from cpkit.core import CountingProcess
from cpkit.exceptions import SeparationWarning, listing, one_of, warn
from cpkit.inputs.covariates import Covariates, Matrices
from cpkit.inputs.encoding import FittedFormula
from cpkit.inputs.frames import as_names
from cpkit.inputs.options import Options
from cpkit.inputs.outcomes import UNKNOWN, cause_index
from cpkit.inputs.records import Records
from cpkit.inputs.sample import Sample
from cpkit.inputs.variables import Variable
from cpkit.missing.cause_model import CauseModel, with_shares_at
from cpkit.missing.cross_fitting import ClassifierFit
from cpkit.missing.design import FirstStageDesign
from cpkit.missing.missingness_model import MissingnessModel
from cpkit.missing.multinomial import Multinomial
from cpkit.missing.selection import Selection
from cpkit.missing.summary import FirstStageFit
from cpkit.numerics.arrays import Array

ADDED_TERMS = "added to the cause model"  # an entry in a header

_EITHER_MODEL = {"auxiliary", "eligible_col"}
OPTIONS_OF_METHOD = {
    "mpple": _EITHER_MODEL | {"cause_formula", "cause_offset"},
    "aipw": _EITHER_MODEL | {"cause_formula", "missingness_formula"},
    "ipw": _EITHER_MODEL | {"missingness_formula"},
    "imputation": _EITHER_MODEL | {"cause_formula", "cause_offset"},
    "complete-case": set(),
}
_SHARING_METHODS = ("mpple", "imputation")  # the methods that rest on the cause model alone
WITHOUT_DRAWS = tuple(name for name in OPTIONS_OF_METHOD if name != "imputation")  # which need no seed or number


@dataclass(frozen=True)
class Method:
    """How unknown causes are to be handled.

    Attributes
    ----------
    name : str
        A key of `OPTIONS_OF_METHOD`.
    n_imputations : int or None
        The number of draws of each unknown cause. With None, "imputation" is the limit of infinitely many.
    random_state : int, Generator or None
        The seed of those draws, or of a classifier's folds.
    is_proper : bool
        Whether the fitter draws proper imputations from the cause model itself. The first stage then draws none.
    offered : tuple of str
        The methods that an error may suggest.
    is_shrunken : bool
        Whether the regression has a numeric penalty, and so may have more terms than its failures could estimate.
    is_firth : bool
        Whether the regression has Firth's penalty. Its cause model then has it too.
    other_variables : tuple of Variable
        Columns that the cause model may gain terms in, besides the covariates and the auxiliaries.
    takes_classifier : bool
        Whether the estimator can use a classifier's shares, which are held fixed and may be negative.
    covariates : Covariates or None
        Those of a larger model, already learnt, which the default terms include in place of the regression's own.
    """

    name: str = "mpple"
    n_imputations: int | None = None
    random_state: Any = 0
    is_proper: bool = False
    offered: tuple[str, ...] = tuple(OPTIONS_OF_METHOD)
    is_shrunken: bool = False
    other_variables: tuple[Variable, ...] = ()
    is_firth: bool = False
    takes_classifier: bool = False
    covariates: Covariates | None = None

    def repeats_rows(self, options: Options) -> bool:
        """Whether each copy of a row with a frequency needs a row of its own, for its own draw or its own fold."""
        return self.n_imputations is not None or options.has_classifier

    def require_options(self, options: Options) -> None:
        """Refuse an option that this method would ignore."""
        if options.has_classifier:
            self._require_classifier_allowed(options)
        else:
            one_of("cause_model", options.cause_model, ("auto", "linear", "flexible"))
        if options.cause_model == "flexible" and options.cause_formula is not None:
            raise ValueError("A cause_formula is used as given, so cause_model='flexible' cannot add to it. Give one.")
        if options.cause_model == "flexible" and "cause_formula" not in OPTIONS_OF_METHOD[self.name]:
            raise ValueError(f"method={self.name!r} has no cause model. Leave out cause_model.")
        ignored = set().union(*OPTIONS_OF_METHOD.values()) - OPTIONS_OF_METHOD[self.name]
        for option in sorted(ignored - ({"missingness_formula"} if options.has_classifier else set())):
            if getattr(options, option) is not None:
                users = [name for name in self.offered if option in OPTIONS_OF_METHOD[name]]
                raise ValueError(
                    f"method={self.name!r} cannot use {option}. Leave it out, or choose among {listing(users)}."
                )

    def require_records(self, sample: Sample) -> None:
        """Refuse partly known causes under a method that weights, as it needs each to be known or unknown."""
        if sample.options.has_classifier and sample.has_partly_known:
            raise ValueError(
                "A classifier needs each cause to be either known or unknown, so it cannot use candidates. "
                "Use cause_model='auto' or 'flexible'."
            )
        if self.name not in _SHARING_METHODS and sample.has_partly_known:
            option = "candidates" if sample.options.misclassification is None else "misclassification"
            raise ValueError(
                f"method={self.name!r} cannot use {option}, as it needs each cause to be either known or unknown. "
                f"Choose {listing(name for name in _SHARING_METHODS if name in self.offered)} as the method."
            )

    def _require_classifier_allowed(self, options: Options) -> None:
        """Refuse what cannot go with a classifier, whose shares are augmented as those of AIPW are."""
        if not self.takes_classifier:
            raise ValueError(
                "A classifier can be the cause_model only in Cox, Fine–Gray, Aalen–Johansen and horizon regression. "
                "Use 'auto' or 'flexible' here."
            )
        if self.n_imputations is not None or "cause_formula" not in OPTIONS_OF_METHOD[self.name]:
            raise ValueError(
                f"method={self.name!r} cannot use a classifier, whose shares are augmented and never drawn. "
                "Use the default method, or another cause_model."
            )
        for option in ("cause_offset", "misclassification"):
            if getattr(options, option) is not None:
                raise ValueError(f"A classifier cannot be used with {option}. Use cause_model='auto' or 'flexible'.")


class FirstStage(Stored, tag="first stage"):
    """The models that a method needs, fitted, and the process that they give.

    Parameters
    ----------
    sample : Sample
        Its options hold the models' formulas.
    method : Method
    covariates, matrices
        The regression's covariates, which the default terms include. They are None and empty without a regression.

    Attributes
    ----------
    process : CountingProcess
        Its shares and weights carry the models' influence.
    cause_model, missingness_model
        The models on arrays, or None where not needed. Users see them as `cause_fit` and `missingness_fit`.
    """

    _one_cause = np.empty(0, dtype=np.intp)  # the eligible failures, where they need no model as one cause is seen

    def __init__(self, sample: Sample, method: Method, covariates: Covariates | None, matrices: Matrices) -> None:
        method.require_options(sample.options)
        self.method = method.name
        self._covariates = covariates
        self.cause_model: CauseModel | None = None
        self.missingness_model: MissingnessModel | None = None
        self.cause_fit: FirstStageFit | ClassifierFit | None = None
        self.missingness_fit: FirstStageFit | ClassifierFit | None = None
        self._designs: dict[str, FirstStageDesign] = {}
        self.process = sample.process()
        offsets = _offsets(sample.options.cause_offset, sample.causes)
        if not sample.has_unknown:
            return

        # The models are of the failures whose cause could have been unknown.
        rows = np.flatnonzero(sample.eligible)
        method.require_records(sample)
        if method.name != "complete-case":
            _require_known(sample, rows)
        self._share(sample, method, matrices, rows, offsets)

    def _share(self, sample: Sample, method: Method, matrices: Matrices, rows: Array, offsets: Array) -> None:
        """Fit the models that the method uses to the eligible `rows`, and make the process by them."""
        selection = None
        if "cause_formula" in OPTIONS_OF_METHOD[method.name]:
            selection = self._fit_cause_model(sample, method, matrices, rows, offsets)
        if "missingness_formula" in OPTIONS_OF_METHOD[method.name]:
            self._fit_missingness_model(sample, matrices, rows, method.is_shrunken)
        self._warn_if_auxiliaries_unused(sample)
        if selection is not None:
            self._warn_if_rejected(selection, sample.options)

        # Give the unknown causes their shares, or the known ones their weights.
        if self.missingness_model is not None and method.name == "ipw":
            self.process = self.missingness_model.weighted(sample.last_rows)
        elif self.missingness_model is not None:
            self.process = self.missingness_model.augmented(self.cause_model)
        elif self.cause_model is not None:
            n_draws = None if method.is_proper else method.n_imputations
            self.process = self.cause_model.shared(n_draws, np.random.default_rng(method.random_state))
            self.cause_model.process = self.process  # it differs only in the shares that the model replaces
        elif method.name == "complete-case":
            self.process = _weighted(sample, self.process, sample.codes != UNKNOWN)

    @property
    def terms(self) -> dict[str, list[str]]:
        """The names of the terms of each model that was fitted, other than the intercept."""
        return {name: design.described for name, design in self._designs.items()}

    @property
    def added_terms(self) -> list[str]:
        """The names of the terms that the cause model gained."""
        design = self._designs.get("cause")
        return design.added.labels if design and design.added else []

    @property
    def header(self) -> dict[str, str]:
        """What a summary says of the models, besides their `terms`."""
        return {ADDED_TERMS: ", ".join(self.added_terms)} if self.added_terms else {}

    @property
    def columns(self) -> list[Hashable]:
        """The raw columns that the models use, besides the regression's."""
        return [variable.name for design in self._designs.values() for variable in design.encoder.variables]

    @property
    def resampling_options(self) -> dict[str, Any]:
        """The formulas for a resample, with what their transforms have learnt."""
        formulas = {f"{name}_formula": design.encoder.fitted_formula for name, design in self._designs.items()}
        return {option: formula for option, formula in formulas.items() if isinstance(formula, FittedFormula)}

    def applied_to(self, sample: Sample, matrices: Matrices) -> CountingProcess:
        """The process of new data under these models, for scoring; it carries no first-stage influence."""
        Method(self.method).require_records(sample)
        process = sample.process()
        rows = np.flatnonzero(sample.eligible)
        unknown = rows[sample.records.in_doubt[rows]]
        records = sample.records.take(unknown)
        if not len(unknown) or self.method == "complete-case":
            return _weighted(sample, process, sample.codes != UNKNOWN)

        # A cause model shares out the causes in doubt.
        if self.cause_model:
            terms = self._designs["cause"].transform(sample, matrices, unknown)
            _require_possible(records, self.cause_model.classes, sample.causes)
            return with_shares_at(process, unknown, self.cause_model.probabilities(terms, records, tilted=True))

        # Without one, a missingness model weights each known cause by 1 / P(known).
        if self.missingness_model:
            known = np.setdiff1d(rows, unknown)
            factors = (sample.codes != UNKNOWN).astype(float)
            if len(known):
                terms = self._designs["missingness"].transform(sample, matrices, known)
                chances = self.missingness_model.model.probabilities(terms)[0]
                factors[known] = 1 / np.maximum(chances, VANISHING_PROBABILITY)
            return _weighted(sample, process, factors)

        # The training data needed no model, so the causes' overall proportions are all there is.
        totals = self.process.weights @ self.process.shares
        return with_shares_at(process, unknown, records.chances * totals[:, None] / (totals @ records.chances))

    def fill(self, probabilities: Array) -> None:
        """Put the cause model's probabilities, given the records, in a table of rows by causes."""
        if model := self.cause_model:
            terms = model.terms.take(model.in_doubt)
            records = model.records.take(model.in_doubt)
            probabilities[terms.rows] = model.probabilities(terms, records, tilted=True).T
        else:
            probabilities[self._one_cause] = self.process.shares[self._one_cause, : probabilities.shape[1]]

    def _warn_if_auxiliaries_unused(self, sample: Sample) -> None:
        unused = [name for name in as_names(sample.options.auxiliary) if name not in self.columns]
        # Without a formula, naming a column as auxiliary at least keeps it out of the covariates.
        if self.terms and unused and (self._covariates is None or sample.options.formula is not None):
            warn(f"The auxiliary {listing(unused)} is in no first-stage formula, so it has no effect. Add it to one.")

    def _warn_if_rejected(self, selection: Selection, options: Options) -> None:
        """Warn if the data reject the cause model, unless the user has asked for the default terms alone."""
        if options.cause_formula is not None:
            remedy = "Add that to cause_formula, as a spline if it is a bend, or leave the formula out."
        elif options.cause_model != "linear":
            remedy = "It could not be added: merge rare levels or causes, or give a cause_formula."
        else:
            return
        weighting = self.missingness_model
        selection.warn_if_rejected(remedy, None if weighting is None else 1 - weighting.inverse_weights)

    def _fit_cause_model(
        self, sample: Sample, method: Method, matrices: Matrices, rows: Array, offsets: Array
    ) -> Selection | None:
        """Fit the cause model to the eligible failures, and warn of what they cannot tell.

        It gives the selection of terms, by which the model can be tested; or None if it has no tests.
        """
        records = sample.records.take(rows)
        seen = seen_causes(sample, rows)

        # If only one cause is seen, every failure is given to it, and no model is needed.
        if len(seen) == 1:
            self.process = with_shares_at(self.process, rows, np.eye(len(sample.causes))[:, seen])
            self._one_cause = rows
            return None

        design = FirstStageDesign("cause_formula", sample, self._covariates)
        self._designs["cause"] = design
        terms = design.learn(
            sample,
            matrices,
            rows,
            fitted=np.flatnonzero(records.informative),
            n_equations=len(seen) - 1,
            may_shrink=method.is_shrunken,
        )
        if design.strata is not None:
            design.strata.warn_if_causes_are_scarce()

        # Fit those terms. The default ones may then gain others.
        options = sample.options
        keys = [*sample.tie_breakers(), *matrices.values()]
        fit = partial(
            CauseModel,
            sample,
            self.process,
            offsets=offsets,
            keys=keys,
            show_progress=options.show_progress,
            is_firth=method.is_firth,
        )
        sources = {
            source: None if isinstance(source.origin, int) else source.read(sample, terms)
            for source in design.sources(sample, method.other_variables)
        }
        selection = Selection(fit, terms, sources)
        has_room = terms.ridge is None  # a model that has too many terms already gains none, and has no tests
        if has_room and options.cause_model == "flexible":
            selection.add_all_affordable()
        elif has_room and options.cause_model == "auto" and options.cause_formula is None:
            selection.add_those_called_for()
        self.cause_model = selection.model
        if selection.model.added:
            design.add(selection.model.added)

        labels = [sample.causes[index] for index in seen]
        self.cause_fit = FirstStageFit(self.cause_model.model, design, labels, "cause")

        diverging = _diverging_terms(self.cause_model.model, design)
        if diverging and self.cause_model.failures_ruled_out() >= FAILURES_RULED_OUT:
            rare = "never occurs" if sample.options.misclassification is None else "is recorded no more than by mistake"
            warn(
                f"In the cause model, some cause {rare} for some values of {diverging}, "
                "so the limiting probabilities, 0 and 1, are used there. Consider a simpler cause_formula.",
                SeparationWarning,
            )
        return selection if has_room else None

    def _fit_missingness_model(self, sample: Sample, matrices: Matrices, rows: Array, may_shrink: bool) -> None:
        """Fit the missingness model to the eligible failures, and warn if its weights may be large."""
        design = FirstStageDesign("missingness_formula", sample, self._covariates)
        self._designs["missingness"] = design
        terms = design.learn(sample, matrices, rows, fitted=np.arange(len(rows)), n_equations=1, may_shrink=may_shrink)
        model = MissingnessModel(self.process, terms, sample.codes[rows] >= 0, sample.options.show_progress)
        self.missingness_model = model
        self.missingness_fit = FirstStageFit(model.model, design, ["known", "unknown"], "outcome")

        low = model.probabilities * LARGE_WEIGHT < 1
        if terms.blocks and not model.model.diverging.any():
            # Of many strata, some have an extreme time by chance. So a low probability counts only if it gives a
            # weight, or if its block has several.
            low &= (model.inverse_weights > 0) | (np.bincount(terms.codes, low)[terms.codes] >= LOW_CHANCES_IN_BLOCK)
        if low.any():
            least = model.probabilities.min()
            largest = model.inverse_weights.max()
            diverging = _diverging_terms(model.model, design)
            reason = f", because of {diverging}" if diverging else ""
            warn(
                f"Some failures have an estimated probability of a known cause as small as {least:.2g}"
                f"{reason}; the largest weight is {largest:.3g}. "
                "The estimates may be unstable: consider a simpler missingness_formula, or a method without weights."
            )


def seen_causes(sample: Sample, rows: Array) -> Array:
    """The causes that some of the eligible `rows` are known to be of, with a warning of any other."""
    causes = sample.codes[rows]
    seen = np.flatnonzero(np.bincount(causes[causes >= 0]))
    if len(seen) < len(sample.causes):
        absent = [label for index, label in enumerate(sample.causes) if index not in seen]
        _require_possible(sample.records.take(rows), seen, sample.causes)
        warn(f"No eligible failure is known to be of cause {listing(absent)}, so no unknown one is given to it.")
    return seen


def _diverging_terms(model: Multinomial, design: FirstStageDesign) -> str:
    """The names of the terms whose coefficients diverge, as text; empty if there are none."""
    diverging = np.array(model.diverging.any(axis=0))
    # Centring drags the intercept along, so it is named only when it diverges alone.
    diverging[0] &= not diverging[1:].any()
    return listing(np.array(design.names)[diverging])


def _weighted(sample: Sample, process: CountingProcess, factors: Array) -> CountingProcess:
    """Weight every row of a subject by the factor of its last."""
    return process.with_weights(factors if sample.last_rows is None else factors[sample.last_rows])


def _require_known(sample: Sample, rows: Array) -> None:
    """Refuse a sample in which the cause of every eligible failure is unknown."""
    if (sample.codes[rows] == UNKNOWN).all():
        name = sample.options.eligible_col
        among = "" if name is None else f" among the failures that column {name!r} marks as eligible"
        raise ValueError(
            f"Every cause in column {sample.options.cause_col or sample.options.event_col!r} is unknown{among}, "
            "so there is nothing to learn the causes from. Some must be known; or analyse all causes together."
        )


def _require_possible(records: Records, seen: Array, causes: list[Any]) -> None:
    """Refuse records that can only be of causes which the model is not fitted to."""
    possible = records.chances[seen].any(axis=0)
    if not possible.all():
        lost = compress(causes, records.chances[:, ~possible].sum(axis=1))
        raise ValueError(
            f"The records cannot identify the causes: some are of {listing(lost)}, but no eligible failure is recorded "
            "as one of those alone. Treat them as one cause."
        )


def _offsets(cause_offset: Any, causes: list[Any]) -> Array:
    """Check the option `cause_offset`, and give one number for each cause."""
    offsets = np.zeros(len(causes))
    if cause_offset is not None and not isinstance(cause_offset, Mapping):
        raise TypeError(
            f"cause_offset must be a dict from cause to log odds, such as {{1: 0.5}}, not {cause_offset!r}."
        )
    for cause, offset in (cause_offset or {}).items():
        if not isinstance(offset, Real) or not np.isfinite(float(offset)):
            raise ValueError(f"cause_offset for cause {cause!r} must be a finite number, not {offset!r}.")
        offsets[cause_index(cause, causes)] = offset
    return offsets
