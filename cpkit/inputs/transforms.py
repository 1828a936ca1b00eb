"""The functions of a formula: formulaic's, where those that learn from the data count each row by its frequency.

formulaic keeps what a transform has learnt in a `state`. Here the state is first filled as the repeated rows
would have filled it, and formulaic then computes the columns.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from cpkit.numerics.arrays import Array

NAMESPACE = {**TRANSFORMS, "sqrt": np.sqrt, "log1p": np.log1p}
COUNTS = "_frequencies_"  # their name among the data, while the transforms learn

State = dict[str, Any]
Arguments = dict[str, Any]


def _scale(x: Array, counts: Array, options: Arguments, state: State) -> None:
    if options.get("center", True) is True:
        state["center"] = np.average(x, axis=0, weights=counts)
    if options.get("scale", options.get("rescale")) is True:
        centred = x if state["center"] is None else x - state["center"]
        state["scale"] = np.sqrt(counts @ centred**2 / (counts.sum() - options["ddof"]))


def _polynomial(x: Array, counts: Array, options: Arguments, state: State) -> None:
    """The three-term recurrence of the polynomials that are orthogonal under the counts."""
    if options["raw"]:
        return
    shifts, norms = state["alpha"], state["norms2"]
    earlier, current = np.zeros(len(x)), np.ones(len(x))
    for k in range(options["degree"] + 1):
        norms[k] = counts @ current**2
        shifts[k] = counts @ (x * current**2) / norms[k]
        earlier, current = current, (x - shifts[k]) * current - norms[k] / norms[max(k - 1, 0)] * earlier


def _b_spline(x: Array, counts: Array, options: Arguments, state: State) -> None:
    if not options["df"]:
        return
    inside = (state["lower_bound"] <= x) & (x <= state["upper_bound"]) | (options["extrapolation"] == "extend")
    inner = slice(options["degree"] + 1, -options["degree"] - 1)
    ranks = np.linspace(0, counts[inside].sum() - 1, len(state["knots"][inner]) + 2)[1:-1]
    below, above = repeated_order_statistics(x[inside], counts[inside], np.array([np.floor(ranks), np.ceil(ranks)]))
    state["knots"][inner] = (below + (above - below) * (ranks % 1)).tolist()  # NumPy's default quantiles


def _cubic_spline(x: Array, counts: Array, options: Arguments, state: State) -> None:
    """Its knots come from the distinct values, so only the centring depends on the counts."""
    if isinstance(options["constraints"], str):
        basis = TRANSFORMS["cr"](x, extrapolation=options["extrapolation"], _state=state | {"constraints": None})
        state["constraints"] = np.array([[np.average(column, weights=counts) for column in basis.values()]])


def repeated_order_statistics(x: Array, counts: Array, ranks: Array) -> Array:
    """The values at some ranks, from 0, if each were repeated by its count."""
    order = np.argsort(x)
    return x[order[np.searchsorted(counts[order].cumsum(), ranks, side="right")]]


def _within_range(x: Array, state: State) -> None:
    """Refuse values beyond a B-spline's range, and say what that is."""
    low, high = state["lower_bound"], state["upper_bound"]
    reach, slack = state.get("reach", (low, high)), 1e-6 * (high - low)  # single precision's rounding
    if (beyond := (x < reach[0] - slack) | (x > reach[1] + slack)).any():
        raise ValueError(
            f"The spline runs from {low:.10g} to {high:.10g}, and {x[beyond][0]:.10g} is beyond that. To go further, "
            "give bs() a lower_bound and an upper_bound, or use the natural spline cr(), which goes on in a line."
        )


def _wrapped(name: str, count: Callable[[Array, Array, Arguments, State], None]) -> Callable[..., Any]:
    original = TRANSFORMS[name]
    signature = inspect.signature(original)

    def transform(x: Any, *args: Any, _state: State, _context: Any, **keywords: Any) -> Any:
        call = signature.bind(x, *args, **keywords)
        call.apply_defaults()
        options = {key: value for key, value in list(call.arguments.items())[1:] if key != "_state"}
        x = np.asarray(x, dtype=float)
        if not _state and COUNTS in (_context or ()):  # formulaic makes trial calls without one
            counts = np.asarray(_context[COUNTS])
            original(x[counts > 0], **options, _state=_state)
            count(x[counts > 0], counts[counts > 0], options, _state)
            if name == "bs":  # rows that count for nothing may lie outside
                _state["reach"] = min(_state["lower_bound"], x.min()), max(_state["upper_bound"], x.max())
        if name == "bs" and _state and options["extrapolation"] == "raise":
            _within_range(x, _state)
            options["extrapolation"] = "clip"
        values = original(x, **options, _state=_state)
        if count is _cubic_spline and options["constraints"] is None:  # its columns sum to 1, as a category's do
            return FactorValues(values, spans_intercept=True, drop_field=1)
        return values

    return stateful_transform(transform)


_COUNTED = {"poly": _polynomial, "bs": _b_spline}
_COUNTED |= dict.fromkeys(("center", "scale", "standardize"), _scale) | dict.fromkeys(("cr", "cs", "cc"), _cubic_spline)
NAMESPACE |= {name: _wrapped(name, count) for name, count in _COUNTED.items() if name in TRANSFORMS}
