"""Estimates as functions of time, with their influence at whichever times are asked for."""

import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from autograd import make_vjp

from cpkit._storage import Stored
from cpkit.core import InfluenceFunction
from cpkit.numerics.arrays import Array, last_index, lookup


class Path(Protocol):
    """A step function that jumps only at its `knots`, or a function that is nearly straight between them."""

    @property
    def knots(self) -> Array: ...

    @property
    def is_step(self) -> bool: ...

    def evaluate(self, times: Array) -> tuple[Array, InfluenceFunction]:
        """The estimate and its influence at sorted, distinct times."""


@dataclass(frozen=True)
class Steps(Stored, tag="step path"):
    """A right-continuous step function, which is fixed at `initial` before the first knot."""

    knots: Array
    estimate: Array
    influence: InfluenceFunction
    initial: float = 0.0
    is_step = True

    def values(self, index: Array) -> Array:
        """The estimate at some positions among the knots, where −1 stands for any time before the first."""
        return np.append(self.estimate, self.initial)[index]

    def evaluate(self, times: Array) -> tuple[Array, InfluenceFunction]:
        if times is self.knots:
            return self.estimate, self.influence
        return self.values(last_index(self.knots, times)), self.influence.at(times)


def as_steps(path: Path, knots: Array | None = None) -> Steps:
    """A path that starts at 0 and changes only at some knots, by default its own, evaluated once and for all."""
    knots = path.knots if knots is None else knots
    return Steps(knots, *path.evaluate(knots))


@dataclass(frozen=True)
class Integral(Stored, tag="integral path"):
    """The integral from time 0 by the midpoint rule, which is exact for steps and straight lines."""

    integrand: Path
    is_step = False

    @property
    def knots(self) -> Array:
        return np.union1d(0.0, self.integrand.knots)

    def evaluate(self, times: Array) -> tuple[Array, InfluenceFunction]:
        if not np.isfinite(times).all():
            raise ValueError("An integral needs finite times.")
        knots = self.knots
        ends = np.maximum(times, 0.0)
        last = np.searchsorted(knots, ends, side="right") - 1

        # Sum the whole intervals between knots, up to the last knot that each time has reached.
        values, influence = self.integrand.evaluate((knots[:-1] + knots[1:]) / 2)
        widths = np.diff(knots)
        whole = lookup((values * widths).cumsum(), last - 1)
        whole_influence = influence.accumulate(widths).take(last - 1, times)

        # Add the rest, from that knot to the time itself.
        middles, place = np.unique((knots[last] + ends) / 2, return_inverse=True)
        values, influence = self.integrand.evaluate(middles)
        widths = ends - knots[last]
        rest = np.where(widths > 0, values[place] * widths, 0.0)
        return whole + rest, whole_influence + influence.take(place, times) * widths


@dataclass(frozen=True)
class Combination(Stored, tag="combined path"):
    """An elementwise function of other paths, with its influence by the delta method."""

    function: Callable[..., Array]
    operands: tuple[Path, ...]
    samples: str | None = None

    @property
    def knots(self) -> Array:
        return np.unique(np.concatenate([operand.knots for operand in self.operands]))

    @property
    def is_step(self) -> bool:
        return all(operand.is_step for operand in self.operands)

    def evaluate(self, times: Array) -> tuple[Array, InfluenceFunction]:
        values, influences = zip(*(operand.evaluate(times) for operand in self.operands))

        # The function is elementwise, so one backward pass gives its slope in each operand at every time.
        with np.errstate(all="ignore"):  # where it is undefined, as 0/0 is, the estimate is NaN
            backward, estimate = make_vjp(lambda stacked: self.function(*stacked))(np.array(values))
            slopes = backward(np.ones(len(times)))

        defined = np.isfinite(estimate)
        parts = [
            influence * np.where(defined & np.isfinite(slope), slope, 0.0)
            for influence, slope in zip(influences, slopes)
        ]
        total = parts[0] if len(parts) == 1 else parts[0].add(parts[1], samples=self.samples)
        return np.where(defined, estimate, np.nan), total


@dataclass(frozen=True)
class _Primitive(Stored, tag="autograd function"):
    """One of autograd's functions, by name. They are closures, which pickle cannot store."""

    module: str
    name: str

    def __call__(self, values: Array) -> Array:
        return getattr(importlib.import_module(self.module), self.name)(values)


def storable(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The function, in a form that can be pickled if it is autograd's."""
    name = getattr(function, "__name__", "")
    autograd_modules = [module for module in list(sys.modules) if module.startswith("autograd.")]
    for module in autograd_modules:
        if vars(sys.modules[module]).get(name) is function:
            return _Primitive(module, name)
    return function


def require_elementwise(function: Callable[[Array], Array], path: Path) -> None:
    """Refuse a function that mixes times, since the delta method here would be silently wrong for it."""
    values = path.evaluate(path.knots)[0]
    with np.errstate(all="ignore"):
        whole = function(values)
        if np.shape(whole) != values.shape:
            raise ValueError("The function must give one value for each value of the curve.")
        # An elementwise function gives the same answers when the even and the odd positions are passed apart.
        parts = [function(part) for part in (values[::2], values[1::2]) if len(part)]
    if not parts:
        return
    expected = np.r_[whole[::2], whole[1::2]]
    if not np.allclose(np.concatenate(parts), expected, rtol=1e-10, atol=0, equal_nan=True):
        raise ValueError("The function must be elementwise. To combine times, use integrate, or curve.influence.")
