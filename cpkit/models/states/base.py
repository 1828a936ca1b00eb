"""What the two fitters of several states share."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from cpkit.exceptions import each_warning_once
from cpkit.fitting.base import CompetingRisksFitter
from cpkit.fitting.incidence_plots import PlotOptions, ProfilePlot
from cpkit.inference.curve import Curve
from cpkit.inputs.frames import as_names
from cpkit.models.groups.grouping import Grouping
from cpkit.models.states.moves import Moves
from cpkit.models.states.occupation import Start, state_name


class StateFitter(CompetingRisksFitter):
    """A fitter whose results hold `Moves`."""

    @property
    def _moves(self) -> Moves:
        raise NotImplementedError

    @property
    def states_(self) -> list[Any]:
        """The labels of the states. The absorbing ones, in which no row is, come last."""
        return list(self._moves.states)

    @property
    def transitions_(self) -> pd.DataFrame:
        """The number of stays in each state (down) that ended in each state (across), unknown or censored.

        The counts carry any weights. A stay that is split into several rows counts once.
        """
        return self._moves.counts

    @property
    def cause_probabilities_(self) -> pd.DataFrame:
        """For each move into an absorbing state, the probability of each, given its record and the state it leaves.

        The index is the frame's. A pickle does not keep that, so after loading one it is the row's position.
        """
        table = super().cause_probabilities_
        failures = self._moves.failures
        kept = self._moves.kept_to_possible(table.to_numpy(), failures.failed & (failures.weights > 0))[0]
        return pd.DataFrame(kept, table.index, table.columns)


def describe(header: Mapping[str, Any], moves: Moves) -> dict[str, Any]:
    """The header of a summary, with the counts of moves in place of those of failures by cause."""
    counts = moves.counts.to_numpy()
    entries = {}
    for name, value in header.items():
        if name == "number of observations":
            entries["number of subjects"] = value
            entries |= {f"moves {move}": f"{counts[*pair]:.10g}" for move, pair in zip(moves.names, moves.pairs)}
        elif not name.startswith("failures of cause") and name not in ("censored", "method"):
            entries[name] = value
    return entries


def draw_states(
    moves: Moves,
    whose: pd.DataFrame | Grouping | None,
    curves: Sequence[list[Curve]],
    start: Start,
    arguments: Mapping[str, Any],
) -> Axes | list[Axes]:
    """Draw the `curves` of each profile in a frame, of each group, or of everyone, as ``plot_states`` was asked to."""
    chosen = [moves.index(state) for state in as_names(arguments["state"])]
    more = {"stacked": not chosen, "ci_show": True, "show_censors": False}
    options = PlotOptions.among({**arguments, **more})
    labels = options.labels
    names = [labels(state, state_name(state)) for state in moves.states]

    # The vertical axis names any state at the start.
    since: dict[str, Any] = {}
    if start.state is not None:
        since = {"start_phrase": f"from {names[start.state]} at time", "start_time": start.origin}
    shown = [{state: own[state]._reported_with(**since) for state in chosen or range(len(own))} for own in curves]

    if isinstance(whose, Grouping):
        plot = ProfilePlot(
            names, pd.DataFrame(index=whose.legend_names(labels)), shown, options, groups=labels(whose.name)
        )
    else:
        plot = ProfilePlot(names, pd.DataFrame(index=[0]) if whose is None else whose, shown, options)
    with each_warning_once():
        axes = plot.draw(arguments["ax"])
    return axes[0] if len(axes) == 1 else axes
