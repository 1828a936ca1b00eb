"""The probabilities of several states without covariates, when some causes of death are unknown."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpkit.display.report import Report, title_of
from cpkit.exceptions import checked_options, each_warning_once, listing
from cpkit.fitting.base import Effects
from cpkit.fitting.coefficient_tables import RULES
from cpkit.fitting.cohort import Cohort
from cpkit.fitting.reading import share_causes
from cpkit.inference.curve import Curve
from cpkit.inference.results import confidence_level
from cpkit.inputs import subjects
from cpkit.inputs.encoding import Formula
from cpkit.inputs.options import Options, documenting_options
from cpkit.inputs.stays import StaySample
from cpkit.missing.first_stage import FirstStage, Method
from cpkit.models.aalen_johansen.results import interval_cells
from cpkit.models.groups.base import GroupedFitter
from cpkit.models.groups.grouping import Grouping
from cpkit.models.groups.stages import SeparateStages
from cpkit.models.states.base import StateFitter, describe, draw_states
from cpkit.models.states.moves import Moves, excusing_unseen_moves, require_moves
from cpkit.models.states.occupation import Start
from cpkit.models.states.results import Probabilities, StateResults


class MultiStateFitter(StateFitter, GroupedFitter, tag="multi-state fitter"):
    """The Aalen–Johansen estimate of each state's probability, for any states and moves, returns included.

    A move into an absorbing state, such as a cause of death, may be unknown. The estimates and their standard errors
    need no Markov assumption, provided that entry and censoring do not depend on the state.

    Parameters
    ----------
    alpha : float
        Intervals have the confidence level 1 − alpha.
    label : str, optional
        The model's name in a summary.
    small_sample : bool
        Whether intervals, bands and tests allow for few events or clusters. False gives the normal reference.

    Examples
    --------
    >>> from cpkit import MultiStateFitter
    >>> from cpkit.datasets import simulate_care
    >>> columns = {"id_col": "id", "entry_col": "start", "state_col": "state", "censored": "censored"}
    >>> model = MultiStateFitter().fit(simulate_care(500), "stop", "event", **columns)
    >>> model.transitions_
    to    care  lost  aids  other  unknown  censored
    from
    care     0   347    77     60       40       153
    lost   177     0    45     13       44        68
    >>> model.probability("lost").at(2)[["estimate", "se"]].round(3)
          estimate     se
    time
    2.0      0.183  0.019
    >>> ax = model.plot_states()
    """

    _results: StateResults

    @checked_options
    def __init__(self, alpha: float = 0.05, *, label: str | None = None, small_sample: bool = True) -> None:
        super().__init__(alpha, label, small_sample)

    @documenting_options
    def fit(
        self,
        df: Any,
        duration_col: Hashable = None,
        event_col: Hashable = None,
        *,
        id_col: Hashable,
        entry_col: Hashable,
        state_col: Hashable = None,
        group_col: Hashable = None,
        cause_col: Hashable = None,
        censored: Any = None,
        unknown: Any = None,
        candidates: Mapping[Any, Any] | None = None,
        misclassification: pd.DataFrame | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | Mapping[Any, Formula] | None = None,
        cause_model: Any = "auto",
        eligible_col: Hashable = None,
        cause_offset: Mapping[Any, float] | None = None,
        weights_col: Hashable = None,
        weight_type: str | None = None,
        cluster_col: Hashable = None,
    ) -> Self:
        """Fit rows that are stays: each is in one state on (entry, duration].

        Parameters
        ----------
        duration_col : column, optional
            The end of each stay. By default, the column named time, duration or T.
        event_col : column, optional
            The state then entered. It is 0 if there is no move, and missing for an unknown absorbing state.
        id_col, entry_col : column
            The subject, and the start of each stay.
        group_col : column, optional
            Each group has its own curves and its own cause model.
        cause_formula : str, optional
            The model for which absorbing state is entered. By default, time + log(time) + auxiliaries + the state
            that was left. It may be a dict by group.

        Returns
        -------
        self
        """
        sample = StaySample(df, Options.among(locals()))
        require_moves(sample)
        groups = None if group_col is None else _read_groups(sample)

        # Share out the unknown moves.
        stage: FirstStage
        with excusing_unseen_moves(sample) as stages:
            if groups is None:
                stage = share_causes(sample.with_state_left(), Method()).first_stage
                stages.append(stage)
            else:
                stage = SeparateStages(sample.with_state_left(), groups, sample.process(groups.strata))
                stages += stage.stages

        moves = Moves(sample, stage.process)
        self._results = StateResults(Cohort(sample, stage), moves, groups, self.alpha, self.small_sample)
        return self

    def probability(
        self, state: Any, group: Any = None, *, start_time: float | None = None, start_state: Any = None
    ) -> Curve:
        """The probability of being in a state. Its ``integrate()`` is the mean time spent there, from the start.

        All the curves of a fit combine freely.

        Parameters
        ----------
        state : label
        group : label, optional
            Needed if the fit has groups.
        start_time : float, optional
            The process starts then, from the states of those at risk. By default it starts at 0.
        start_state : label, optional
            Gives the future of those in this state at the start. Only they are used, so it needs no Markov assumption.
        """
        results = self._results
        index = results.moves.index(state)
        if results.groups is None and group is not None:
            raise ValueError(f"This fit has no groups, so it has no group {group!r}. Fit with group_col.")
        code = 0 if results.groups is None else results.groups.index(group)
        return results.curves(code, Start.read(results.moves, start_time, start_state))[index]

    def table(
        self, times: ArrayLike | None = None, *, start_time: float | None = None, start_state: Any = None
    ) -> pd.DataFrame:
        """Each state's probability at some times.

        Parameters
        ----------
        times : number or array_like, optional
            By default, a few round times that every group reaches.
        start_time, start_state : optional
            As in `probability`.

        Returns
        -------
        DataFrame
            Indexed by (state, time), and any group. ``at risk`` counts those seen in the state, with those who leave
            it at that time. The probability has an ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        results = self._results
        start = Start.read(results.moves, start_time, start_state)
        return results.table(results.read_times(times, start), start)

    @property
    def summary(self) -> pd.DataFrame:
        """The `table` at its default times."""
        return self.table()

    def print_summary(
        self,
        decimals: int = 3,
        style: str | None = None,
        columns: Sequence[str] | None = None,
        *,
        times: ArrayLike | None = None,
        start_time: float | None = None,
        start_state: Any = None,
        **kwargs: Any,
    ) -> None:
        """Print the counts of moves, the method and the `table`.

        Parameters
        ----------
        decimals : int
        style : {"ascii", "html", "latex"}, optional
            By default HTML in a notebook, and text elsewhere.
        columns : list of str, optional
            Columns of `table`, to show in place of the usual ones.
        times, start_time, start_state : optional
            As in `table`.
        **kwargs
            More lines for the header.
        """
        table = self.table(times, start_time=start_time, start_state=start_state)
        if columns is None:
            cells = interval_cells(table, decimals, "estimate", "lower", "upper")
            table = table[["at risk"]].assign(**{f"probability ({confidence_level(self.alpha)} CI)": cells})
        start = {"start time": start_time, "start state": start_state}
        header = describe(self._cohort.header, self._moves) | {"small sample": RULES[self.small_sample]}
        header |= {name: value for name, value in start.items() if value is not None} | kwargs
        Report(title_of(self, self.label), header, table, decimals).select(columns).show(style)

    def plot_states(
        self,
        state: Any = None,
        *,
        start_time: float | None = None,
        start_state: Any = None,
        band: str | None = "pointwise",
        labels: Mapping[Any, str] | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Axes | list[Axes]:
        """Pile up the states' probabilities, in a panel for each group; or draw one state's curve by group.

        Parameters
        ----------
        state : label or list, optional
            The states to draw as lines with intervals. By default, all are stacked.
        start_time, start_state : optional
            As in `probability`.
        band : {"pointwise", "equal-precision", "hall-wellner", None}
            The pointwise intervals are shaded, unless this is None. A simultaneous band adds two thin lines.
        labels : dict, optional
            Names to print for the time, states, groups and their column, as in `regression_table`.
        ax : Axes or list of Axes, optional
        **kwargs
            Styling for the lines or the areas, and ``cmap`` or ``figsize``.

        Returns
        -------
        Axes, or a list of them for several panels
        """
        results = self._results
        start = Start.read(results.moves, start_time, start_state)
        curves = [results.curves(group, start) for group in range(results.n_groups)]
        return draw_states(results.moves, results.groups, curves, start, locals())

    @property
    def groups_(self) -> list[Any]:
        """The groups' labels, sorted or in a categorical's order; empty without a `group_col`."""
        groups = self._results.groups
        return [] if groups is None else list(groups.labels)

    @property
    def _moves(self) -> Moves:
        return self._results.moves

    def _default_statistic(self) -> Callable[[Any], Any]:
        return Probabilities(self._results.read_times(None, Start(None, None)))

    def _sensitivity_effects(self, z0: Any, times: ArrayLike | None) -> Effects:
        if z0 is not None:
            raise ValueError("These curves have no profile. Leave out z0.")
        results = self._results
        start = Start(None, None)
        chosen = results.read_times(times, start)
        chosen = chosen[-1:] if times is None else chosen

        # Follow the groups' differences in each absorbing state or, without groups, its probability.
        own = [] if results.groups is None else results.groups.legend_names()
        rows: dict[tuple[Any, str], pd.Series] = {}
        with each_warning_once():
            for (state, name), curve in results.named_curves().items():
                if state in self.causes_ and name not in own:
                    rows |= {(state, f"{name} at {time:g}"): row for time, row in curve.at(chosen).iterrows()}
        effects = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["state", "curve"]))
        quantity = "State probability difference" if own else "State probability"
        return Effects(effects, results.table(chosen, start).loc[:, "estimate":], quantity)


def _read_groups(sample: StaySample) -> Grouping:
    """The groups, each of which must hold whole subjects."""
    options = sample.options
    name = options.group_col
    if name in (*options.outcome_columns(), options.state_col):
        raise ValueError(f"Column {listing([name])} is part of the outcome, so it cannot be the group_col.")
    groups = Grouping(sample, name, "Name a column of a few labels as group_col, or cut numbers into groups.")
    assert sample.last_rows is not None
    remedy = "A group must be fixed from the start. For a covariate that changes, use MultiStateCoxFitter."
    subjects.require_constant(sample.frame[options.id_col], sample.last_rows, groups.codes, name, remedy)
    return groups
