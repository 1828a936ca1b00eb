"""The influence of parameters that each belong to a few rows, such as those of one stratum."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.core.influence import InfluenceFunction
from cpkit.numerics.arrays import Array, Scattered, as_columns, require_room, take_rows
from cpkit.numerics.blocks import block_products, times_own


class BlockInfluence(Stored, tag="block influence"):
    """Parameters in blocks, where a row informs its own block's alone, and depends on those alone.

    It takes the place of an `InfluenceFunction` in a `ShareDependence` or a `WeightDependence`, whose jacobian
    is then in the parameters of each row's own block. The cost does not grow with the number of blocks.

    Parameters
    ----------
    process : CountingProcess
    blocks : array_like of shape (rows,)
        Each row's block, from 0.
    values : array_like of shape (rows, parameters of a block)
        Each row's influence on its block's parameters.

    Examples
    --------
    Each stratum's last row shares in the first cause by the proportion among the two before it:

    >>> import numpy as np
    >>> from cpkit.core import BlockInfluence, CountingProcess, ShareDependence
    >>> strata, first = np.array([0, 0, 0, 1, 1, 1]), np.array([1, 0, 0.5, 1, 1, 1])
    >>> process = CountingProcess([1, 2, 3] * 2, [True] * 6, strata=strata)
    >>> influence = BlockInfluence(process, strata, [0.25, -0.25, 0, 0, 0, 0])
    >>> dependence = ShareDependence(influence, np.array([2, 5]), np.array([[[1], [1]], [[-1], [-1]]]))
    >>> process = process.with_shares(np.column_stack([first, 1 - first]), dependence)
    >>> process.event_influence(0, stratum=0).to_array()[:3, -1]
    array([ 1.25, -0.25,  0.5 ])
    """

    def __init__(self, process: Any, blocks: ArrayLike, values: ArrayLike) -> None:
        self._process = process
        self.blocks = np.asarray(blocks, dtype=np.intp)
        self.values = as_columns(values, len(process.weights), "values")
        self.n_blocks = int(self.blocks.max()) + 1
        self._latest: tuple[int, InfluenceFunction] | None = None

    def __repr__(self) -> str:
        return f"<cpkit.BlockInfluence: {self.n_blocks} blocks of {self.values.shape[1]} parameters>"

    def _through(self, rows: Array | slice, jacobian: Array, slopes: Array) -> InfluenceFunction:
        """What estimates take from these parameters, given their `slopes` in some rows' values."""
        totals = block_products(jacobian, slopes, self.blocks[rows], self.n_blocks)
        return self._process.influence(times_own(self.values, self.blocks, totals))

    def _among(self, rows: Array) -> Iterator[tuple[InfluenceFunction, Array | None]]:
        """For each block that some of `rows` are in, its influence. If there are several, a mask of its rows too."""
        present = np.flatnonzero(np.bincount(self.blocks[rows]))
        remedy = "Ask for the curve of one stratum, or give a cause_formula without the strata."
        require_room(len(self.blocks), len(present) * self.values.shape[1], "A curve across strata", remedy)
        for block in present.tolist():
            # The parts of a curve merge only if they hold the same object, so the latest one is used again.
            latest = self._latest
            if latest is None or latest[0] != block:
                latest = block, self._process.influence(self._by_block[block])
                self._latest = latest
            yield latest[1], self.blocks == block if len(present) > 1 else None

    @cached_property
    def _by_block(self) -> list[Scattered]:
        """Each block's values. The strata that share a block are known by holding the same one."""
        order = np.argsort(self.blocks, kind="stable")
        edges = np.bincount(self.blocks).cumsum()[:-1]
        blocks = zip(np.split(order, edges), np.split(take_rows(self.values, order), edges))
        return [Scattered(len(order), rows, values) for rows, values in blocks]
