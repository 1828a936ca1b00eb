"""How shares, weights and other values of the rows depend on what was estimated beforehand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cpkit._storage import Stored, tagged
from cpkit.core.blocks import BlockInfluence
from cpkit.core.influence import InfluenceFunction
from cpkit.numerics.arrays import Array, as_columns, scale_rows, take_rows


class ByCause(Protocol):
    """An array with causes on its first axis, or a stand-in that computes one cause at a time."""

    def __getitem__(self, cause: int, /) -> Array: ...


@tagged("share dependence")
class ShareDependence(NamedTuple):
    """The derivative of some rows' shares in estimated parameters, for `CountingProcess.with_shares`.

    Attributes
    ----------
    influence : InfluenceFunction or BlockInfluence
        The influence of the parameters.
    rows : ndarray
        The positions of the rows whose shares move.
    jacobian : array_like of shape (causes, len(rows), parameters)

    Examples
    --------
    The last row's share in the first cause is the proportion among the other three:

    >>> import numpy as np
    >>> from cpkit.core import CountingProcess, ShareDependence
    >>> process, first = CountingProcess([1, 2, 3, 4], [True] * 4), np.array([1, 0, 0, 0])
    >>> (p,), influence = process.solve(lambda p: (process.durations < 4) * (first - p), [0.5])
    >>> dependence = ShareDependence(influence, np.array([3]), np.array([[[1]], [[-1]]]))
    >>> process.with_shares([[1, 0], [0, 1], [0, 1], [p, 1 - p]], dependence).events(0).round(2)
    array([1.  , 0.  , 0.  , 0.33])
    """

    influence: InfluenceFunction | BlockInfluence
    rows: Array
    jacobian: ByCause

    def _through(self, cause: int, slopes: Array) -> InfluenceFunction:
        """What estimates take from the parameters, given their `slopes` in every row's share of a cause."""
        jacobian = self.jacobian[cause]
        slopes = take_rows(slopes, self.rows)
        if isinstance(self.influence, BlockInfluence):
            return self.influence._through(self.rows, jacobian, slopes)
        return self.influence.chain(slopes.T @ jacobian)

    def _parts(self, rows: Array) -> Iterator[tuple[InfluenceFunction, Array, ByCause]]:
        """The influence, rows and jacobian that reach a curve made by `rows`: one part for each of their blocks."""
        if not isinstance(self.influence, BlockInfluence):
            yield self.influence, self.rows, self.jacobian
            return
        for influence, members in self.influence._among(rows):
            if members is None:
                yield influence, self.rows, self.jacobian
            elif len(places := np.flatnonzero(members[self.rows])):
                yield influence, self.rows[places], _SomeRows(self.jacobian, places)

    def _only(self, moving: Array) -> "ShareDependence":
        """A copy in which only the shares of the `moving` rows are estimated. It is a mask of all the rows."""
        return self._replace(jacobian=_Masked(self.jacobian, moving[self.rows]))


@tagged("weight dependence")
class WeightDependence(NamedTuple):
    """The derivative of every row's log weight in estimated parameters, for `CountingProcess.with_weights`.

    Attributes
    ----------
    influence : InfluenceFunction or BlockInfluence
        The influence of the parameters.
    jacobian : ndarray of shape (rows, parameters)

    Examples
    --------
    >>> import numpy as np
    >>> from cpkit.core import CountingProcess, WeightDependence
    >>> process = CountingProcess([1, 2, 6], [True] * 3)
    >>> mean, influence = process.solve(lambda mean: process.durations - mean, [0])
    >>> process.with_weights(np.full(3, mean), WeightDependence(influence, np.full((3, 1), 1 / mean))).weights
    array([3., 3., 3.])
    """

    influence: InfluenceFunction | BlockInfluence
    jacobian: Array

    def _through(self, slopes: Array) -> InfluenceFunction:
        """What estimates take from the parameters, given their `slopes` in every row's log weight."""
        if isinstance(self.influence, BlockInfluence):
            return self.influence._through(slice(None), self.jacobian, slopes)
        return self.influence.chain(slopes.T @ self.jacobian)

    def _parts(self, rows: Array) -> Iterator[tuple[InfluenceFunction, Array]]:
        """The influence and jacobian that reach a curve made by `rows`: one part for each of their blocks."""
        if not isinstance(self.influence, BlockInfluence):
            yield self.influence, self.jacobian
            return
        for influence, members in self.influence._among(rows):
            yield influence, self.jacobian if members is None else scale_rows(members, self.jacobian)


class EstimatedValues(Stored, tag="estimated values"):
    """A value for every row, which knows how it was estimated. Pass it to `CountingProcess.solve` in ``given``.

    Attributes
    ----------
    values : ndarray of shape (rows,)

    Examples
    --------
    A weighted total's influence is its own term for each row, plus what passes through the weights:

    >>> from cpkit import CountingProcess
    >>> process = CountingProcess([1, 2, 3, 4], [True, False, True, False])
    >>> weights, failed = process.censoring_weights(3.5), process.share()
    >>> weights.values
    array([1. , 0. , 1.5, 1.5])
    >>> influence = process.influence(weights.values * failed) + weights.influence(failed)
    >>> influence.standard_errors().round(2)
    array([1.7])
    """

    def __init__(self, values: Array, pull_back: Callable[[Array], InfluenceFunction], is_share: bool = False) -> None:
        self.values = values
        self._pull_back = pull_back
        self._is_share = is_share

    def influence(self, slopes: ArrayLike) -> InfluenceFunction:
        """The influence that some estimates take from these values alone.

        Parameters
        ----------
        slopes : array_like of shape (rows,) or (rows, estimates)
            The estimates' derivatives in each row's value.
        """
        return self._pull_back(as_columns(slopes, len(self.values), "slopes"))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype)

    def __repr__(self) -> str:
        return f"<cpkit.EstimatedValues: {self.values}>"


@dataclass(frozen=True)
class _Masked(Stored, tag="masked slopes"):
    """A jacobian that is zero in the rows outside a mask."""

    jacobian: ByCause
    mask: Array

    def __getitem__(self, cause: int) -> Array:
        return scale_rows(self.mask, np.asarray(self.jacobian[cause]))


@dataclass(frozen=True)
class _SomeRows:
    """The rows of a jacobian at some places."""

    jacobian: ByCause
    places: Array

    def __getitem__(self, cause: int) -> Array:
        return take_rows(self.jacobian[cause], self.places)
