"""Time-by-covariate interactions."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.exceptions import listing, suggestion
from cpkit.inputs.design import Design
from cpkit.inputs.encoding import Encoder, Formula
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array


class TimeTerms(Stored, tag="time terms"):
    """For each interacting term of the formula, some functions of the time ``t``, scaled."""

    def __init__(self, interactions: Mapping[str, str] | None, designs: Collection[Design], sample: Sample) -> None:
        if interactions is not None and not isinstance(interactions, Mapping):
            raise TypeError(f"time_interactions must be a dict such as {{'trt': 't'}}, not {interactions!r}.")
        self._functions: dict[str, tuple[Encoder, Array]] = {}
        for term, formula in (interactions or {}).items():
            if not any(_columns(design, str(term)) for design in designs):
                choices = list(dict.fromkeys(name for design in designs for name in design.encoder.terms))
                raise ValueError(
                    f"time_interactions names {term!r}, which is not a term of the model."
                    f"{suggestion(term, choices)} Add it to the formula, or use one of {listing(choices)}."
                )
            encoder = Encoder(formula, f"time_interactions[{term!r}]")
            frame = pd.DataFrame({"t": np.unique(sample.failure_times)})
            if encoder.columns_of(frame) != ["t"]:
                raise ValueError(f"time_interactions[{term!r}] must be a formula in t alone, such as 't' or 'log(t)'.")

            # Each function is scaled by its root mean square over the distinct failure times.
            values = encoder.learn(frame)[0]
            scales = np.sqrt((values**2).mean(axis=0))
            self._functions[str(term)] = encoder, np.where(scales > 0, scales, 1.0)

    def __bool__(self) -> bool:
        return bool(self._functions)

    @property
    def fitted_formulas(self) -> dict[str, Formula]:
        """The option `time_interactions` for a resample."""
        return {term: encoder.fitted_formula for term, (encoder, _) in self._functions.items()}

    def require_row_wise(self) -> None:
        """Refuse a function that other failure times would compute from themselves."""
        for encoder, _ in self._functions.values():
            encoder.require_row_wise()

    def columns(self, design: Design) -> list[int]:
        """The positions of the design's columns that interact with time."""
        return [column for term in self._functions for column in _columns(design, term)]

    def interactions(self, design: Design) -> list[tuple[list[str], Encoder]]:
        """The names of some of a design's columns, with the functions of time that multiply them."""
        return [(design.encoder.names_of(term), encoder) for term, (encoder, _) in self._functions.items()]

    def blocks(self, design: Design, times: Array) -> list[tuple[Array, Array]]:
        """The interactions that apply to a design, at the failure times."""
        blocks = []
        for term, (encoder, scales) in self._functions.items():
            if columns := _columns(design, term):
                values = encoder.transform(pd.DataFrame({"t": times})) / scales
                blocks += [(np.array(columns), factor) for factor in values.T]
        return blocks

    def at_failures(self, design: Design, matrix: Array, times: Array) -> dict[str, Array]:
        """The functions of time, and their products with the centred covariates, at some rows' own times."""
        terms = {}
        for term, (encoder, _) in self._functions.items():
            functions = encoder.transform(pd.DataFrame({"t": times}))
            for function, values in zip(encoder.names, functions.T):
                for column in _columns(design, term):
                    terms[function] = values
                    name = f"centred {design.names[column]}:{function}"
                    terms[name] = values * matrix[:, column] * design.scales[column]
        return terms

    def names_and_scales(self, design: Design) -> tuple[list[str], Array]:
        """The names and scales of all the design's coefficients: its own, then the interactions'."""
        names, scales = list(design.names), list(design.scales)
        for term, (encoder, time_scales) in self._functions.items():
            for function, scale in zip(encoder.names, time_scales):
                names += [f"{design.names[column]}:{function}" for column in _columns(design, term)]
                scales += [design.scales[column] * scale for column in _columns(design, term)]
        return names, np.array(scales)


def _columns(design: Design, term: str) -> list[int]:
    """The positions of a term's columns in a design."""
    names = design.encoder.names_of(term)
    return [place for place, name in enumerate(design.names) if name in names]
