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


def _learn_scale(x: Array, counts: Array, options: Arguments, state: State) -> None:
    """Learn the mean and the standard deviation under the counts."""
    if options.get("center", True) is True:
        state["center"] = np.average(x, axis=0, weights=counts)
    if options.get("scale", options.get("rescale")) is True:
        centred = x if state["center"] is None else x - state["center"]
        state["scale"] = np.sqrt(counts @ centred**2 / (counts.sum() - options["ddof"]))


def _learn_polynomial(x: Array, counts: Array, options: Arguments, state: State) -> None:
    """Learn the three-term recurrence of the polynomials that are orthogonal under the counts."""
    if options["raw"]:
        return
    shifts = state["alpha"]
    norms = state["norms2"]

    # p[k+1] = (x - shift[k]) p[k] - (norm[k] / norm[k-1]) p[k-1], from p[-1] = 0 and p[0] = 1.
    earlier, current = np.zeros(len(x)), np.ones(len(x))
    for k in range(options["degree"] + 1):
        norms[k] = counts @ current**2
        shifts[k] = counts @ (x * current**2) / norms[k]
        earlier, current = current, (x - shifts[k]) * current - norms[k] / norms[max(k - 1, 0)] * earlier


def _learn_b_spline(x: Array, counts: Array, options: Arguments, state: State) -> None:
    """Move a B-spline's inner knots to the quantiles of the repeated rows."""
    if not options["df"]:
        return
    inside = (state["lower_bound"] <= x) & (x <= state["upper_bound"]) | (options["extrapolation"] == "extend")
    inner = slice(options["degree"] + 1, -options["degree"] - 1)
    ranks = np.linspace(0, counts[inside].sum() - 1, len(state["knots"][inner]) + 2)[1:-1]
    below, above = repeated_order_statistics(x[inside], counts[inside], np.array([np.floor(ranks), np.ceil(ranks)]))
    state["knots"][inner] = (below + (above - below) * (ranks % 1)).tolist()  # NumPy's default quantiles


def _learn_cubic_spline(x: Array, counts: Array, options: Arguments, state: State) -> None:
    """Learn a cubic spline's centring. Its knots come from the distinct values, so the counts do not move them."""
    if isinstance(options["constraints"], str):
        basis = TRANSFORMS["cr"](x, extrapolation=options["extrapolation"], _state=state | {"constraints": None})
        state["constraints"] = np.array([[np.average(column, weights=counts) for column in basis.values()]])


def repeated_order_statistics(x: Array, counts: Array, ranks: Array) -> Array:
    """The values at some ranks, from 0, if each were repeated by its count."""
    order = np.argsort(x)
    return x[order[np.searchsorted(counts[order].cumsum(), ranks, side="right")]]


def _require_within_range(x: Array, state: State) -> None:
    """Refuse values beyond a B-spline's range, and say what that is."""
    low, high = state["lower_bound"], state["upper_bound"]
    reach = state.get("reach", (low, high))
    slack = 1e-6 * (high - low)  # single precision's rounding
    beyond = (x < reach[0] - slack) | (x > reach[1] + slack)
    if beyond.any():
        raise ValueError(
            f"The spline runs from {low:.10g} to {high:.10g}, and {x[beyond][0]:.10g} is beyond that. To go further, "
            "give bs() a lower_bound and an upper_bound, or use the natural spline cr(), which goes on in a line."
        )


def _wrapped(name: str, learn: Callable[[Array, Array, Arguments, State], None]) -> Callable[..., Any]:
    """One of formulaic's transforms, whose state `learn` corrects for the counts."""
    original = TRANSFORMS[name]
    signature = inspect.signature(original)

    def transform(x: Any, *args: Any, _state: State, _context: Any, **keywords: Any) -> Any:
        call = signature.bind(x, *args, **keywords)
        call.apply_defaults()
        options = {key: value for key, value in list(call.arguments.items())[1:] if key != "_state"}
        x = np.asarray(x, dtype=float)

        # On first use, formulaic fills the state, which is then corrected for the counts.
        if not _state and COUNTS in (_context or ()):  # formulaic makes trial calls without a context
            counts = np.asarray(_context[COUNTS])
            original(x[counts > 0], **options, _state=_state)
            learn(x[counts > 0], counts[counts > 0], options, _state)
            if name == "bs":  # rows that count for nothing may lie outside
                _state["reach"] = min(_state["lower_bound"], x.min()), max(_state["upper_bound"], x.max())

        if name == "bs" and _state and options["extrapolation"] == "raise":
            _require_within_range(x, _state)
            options["extrapolation"] = "clip"
        values = original(x, **options, _state=_state)
        if learn is _learn_cubic_spline and options["constraints"] is None:  # its columns sum to 1, as a category's do
            return FactorValues(values, spans_intercept=True, drop_field=1)
        return values

    return stateful_transform(transform)


_LEARNERS = {
    "poly": _learn_polynomial,
    "bs": _learn_b_spline,
    **dict.fromkeys(("center", "scale", "standardize"), _learn_scale),
    **dict.fromkeys(("cr", "cs", "cc"), _learn_cubic_spline),
}
NAMESPACE |= {name: _wrapped(name, learn) for name, learn in _LEARNERS.items() if name in TRANSFORMS}
