"""The arguments of a test of groups."""

from collections.abc import Mapping
from typing import Any

from cpkit.core import CountingProcess
from cpkit.fitting.late_entry import read_start_time
from cpkit.fitting.reading import read_sample
from cpkit.inference.results import checked_small_sample
from cpkit.inputs.vectors import read_vectors
from cpkit.missing.first_stage import Method
from cpkit.models.aalen_johansen.interest import find_interest
from cpkit.models.groups.grouping import Grouping
from cpkit.models.groups.stages import SeparateStages


class Groups(Grouping):
    """The arguments, read and checked.

    Attributes
    ----------
    cause : int or None
        The place of the event of interest among the causes, if it occurs.
    ends : list of float
        The end of each group's follow-up.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        frame, options = read_vectors(arguments)
        self._n_imputations = arguments.get("n_imputations")
        self.sample = sample = read_sample(frame, options, Method("imputation", self._n_imputations))
        remedy = "Check that the arguments are in the order durations, groups, events."
        super().__init__(sample, options.group_col, remedy)
        self.interest, self.cause = find_interest(options.event_of_interest, sample, is_tested=True)
        self.ends = [sample.durations[(self.codes == k) & (sample.weights > 0)].max() for k in range(len(self.labels))]
        self.small_sample = checked_small_sample(arguments["small_sample"])
        self.start_time = read_start_time(arguments.get("start_time"), min(self.ends))

    @property
    def header(self) -> dict[str, Any]:
        """What every result says of its data."""
        weights = {"weight_type": self.sample.weight_type} if self.sample.weight_type else {}
        start = {} if self.start_time is None else {"start_time": self.start_time}
        records = self.sample.failure_header() if self.sample.has_partly_known else {}
        return {"event_of_interest": self.interest, "groups": self.labels, **weights, **start, **records}

    def impute(self, process: CountingProcess, random_state: Any = None) -> SeparateStages:
        """The groups' cause models, and the sample's `process` from the start time, with the causes filled in."""
        stages = SeparateStages(self.sample, self, process, self._n_imputations, random_state)
        stages.process = stages.process.starting_at(self.start_time)
        return stages
