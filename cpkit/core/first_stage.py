"""How event shares and weights depend on parameters that were estimated beforehand."""

from typing import NamedTuple, Protocol

from cpkit.core.arrays import Array
from cpkit.core.influence import InfluenceFunction


class ByCause(Protocol):
    """An array with causes on its first axis, or a stand-in that computes one cause at a time."""

    def __getitem__(self, cause: int, /) -> Array: ...


class ShareDependence(NamedTuple):
    """``jacobian[cause]``, of shape (len(rows), parameters), is the derivative of those rows' shares."""

    influence: InfluenceFunction
    rows: Array
    jacobian: ByCause


class WeightDependence(NamedTuple):
    """`jacobian`, of shape (rows, parameters), is the derivative of every row's log weight."""

    influence: InfluenceFunction
    jacobian: Array
