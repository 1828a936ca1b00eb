"""One error for all the columns that are absent or incomplete, so that they can be mended in one go."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import collected_warnings
from cpkit.inputs.frames import read_frame

Needs = Mapping[Hashable, bool]  # each column that is needed, and whether it must have a value in every row

_LEAD = " In all, "


@contextmanager
def naming_all_faults(data: Any, needs: Callable[[pd.DataFrame], Needs]) -> Iterator[None]:
    """Add a list of the faulty columns to any error. The data are searched only once something has failed."""
    try:
        yield
    except ValueError as error:
        with collected_warnings(), suppress(ValueError, TypeError):  # whatever else is wrong can wait its turn
            frame = read_frame(data)
            findings = [_fault(frame, name, must_be_whole) for name, must_be_whole in needs(frame).items()]
            faults = [fault for fault in findings if fault]
            if len(faults) > 1:
                first = str(error).partition(_LEAD)[0]  # an inner list is part of this one
                error.args = (f"{first}{_LEAD}{len(faults)} columns need mending: {'; '.join(faults)}.",)
        raise


def _fault(frame: pd.DataFrame, name: Hashable, must_be_whole: bool) -> str:
    """What is wrong with one column, or an empty string if nothing is."""
    if name not in frame.columns:
        return f"{name!r} is absent"
    values = frame[name]
    if values.dtype.kind == "f":
        gaps = np.count_nonzero(~np.isfinite(values))
    else:
        blanks = [value for value in values.unique() if not str(value).strip()]
        gaps = np.count_nonzero(values.isna() | values.isin(blanks))
    if not gaps or not must_be_whole:
        return ""
    rows = "row" if gaps == 1 else "rows"
    return f"{name!r} is incomplete in {gaps} {rows}"
