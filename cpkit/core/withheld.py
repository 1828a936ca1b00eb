"""The influence of an estimate that a penalty has shrunk, which must never give a variance."""

import numpy as np

from cpkit.core.counting_process import CountingProcess
from cpkit.core.influence import InfluenceFunction
from cpkit.core.terms import Static

NO_INFERENCE = (
    "A penalised fit has no valid intervals or p-values. Judge its predictions with cpkit.validate, and see how much "
    "its estimates vary with cpkit.bootstrap."
)


class Withheld(Static, tag="withheld term"):
    """A term that passes to every estimate derived from its own, and that refuses to be evaluated.

    No variance allows for the bias of shrinking. With this term, no result can show one by oversight.
    """

    def ready(self) -> Static:
        raise ValueError(f"This needs standard errors. {NO_INFERENCE}")


def withheld_influence(process: CountingProcess, size: int) -> InfluenceFunction:
    """What stands for the influence of some shrunken parameters of a process."""
    return InfluenceFunction([Withheld(process._units, None, np.zeros((size, 1)))], size)


def is_withheld(influence: InfluenceFunction) -> bool:
    """Whether an estimate rests on shrunken parameters, and so has no variance."""
    return any(isinstance(term, Withheld) for term in influence._terms)
