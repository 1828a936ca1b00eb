"""Time-by-covariate interactions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cpkit.core.arrays import Array
from cpkit.core.partial_likelihood import Block
from cpkit.exceptions import listing, suggestion
from cpkit.inputs.covariates import Covariates, Design
from cpkit.inputs.encoding import Encoder


class TimeTerms:
    """For each interacting term of the formula, some functions of the time ``t``, scaled."""

    def __init__(self, interactions: Mapping[str, str] | None, covariates: Covariates, times: Array) -> None:
        if interactions is not None and not isinstance(interactions, Mapping):
            raise TypeError(f"time_interactions must be a dict such as {{'trt': 't'}}, not {interactions!r}.")
        self._functions: dict[str, tuple[Encoder, Array]] = {}
        designs = covariates.designs.values()
        for term, formula in (interactions or {}).items():
            if not any(_columns(design, str(term)) for design in designs):
                choices = list(dict.fromkeys(name for design in designs for name in design.encoder.terms))
                raise ValueError(
                    f"time_interactions names {term!r}, which is not a term of the model."
                    f"{suggestion(term, choices)} Add it to the formula, or use one of {listing(choices)}."
                )
            encoder = Encoder(formula, f"time_interactions[{term!r}]")
            values = encoder.learn(pd.DataFrame({"t": times}))[0]
            if not encoder.variables:
                raise ValueError(f"time_interactions[{term!r}] must be a formula in t, such as 't' or 'log(t)'.")
            scales = np.sqrt((values**2).mean(axis=0))
            self._functions[str(term)] = encoder, np.where(scales > 0, scales, 1.0)

    def __bool__(self) -> bool:
        return bool(self._functions)

    def blocks(self, design: Design, times: Array) -> list[Block]:
        """The interactions that apply to a design, at the failure times."""
        blocks = []
        for term, (encoder, scales) in self._functions.items():
            if columns := _columns(design, term):
                values = encoder.transform(pd.DataFrame({"t": times})) / scales
                blocks += [Block(np.array(columns), factor) for factor in values.T]
        return blocks

    def names_and_scales(self, design: Design) -> tuple[list[str], Array]:
        """Those of all the design's coefficients: its own, then the interactions'."""
        names, scales = list(design.names), list(design.scales)
        for term, (encoder, time_scales) in self._functions.items():
            for function, scale in zip(encoder.names, time_scales):
                names += [f"{design.names[column]}:{function}" for column in _columns(design, term)]
                scales += [design.scales[column] * scale for column in _columns(design, term)]
        return names, np.array(scales)


def _columns(design: Design, term: str) -> list[int]:
    names = design.encoder.terms.get(term, [term])
    return [place for place, name in enumerate(design.names) if name in names]
