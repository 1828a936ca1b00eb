"""From the arguments of a test to a sample in groups."""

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


class GroupedSample(Grouping):
    """The arguments of a test that compares groups, read and checked.

    Attributes
    ----------
    interest : label
        The event of interest.
    cause : int or None
        The place of the event of interest among the causes, if it occurs.
    ends : list of float
        The end of each group's follow-up.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        frame, options = read_vectors(arguments)
        self._n_imputations = arguments.get("n_imputations")
        sample = read_sample(frame, options, Method("imputation", self._n_imputations))
        self.sample = sample
        self._stage_header: dict[str, str] = {}
        remedy = "Check that the arguments are in the order durations, groups, events."
        super().__init__(sample, options.group_col, remedy)

        self.interest, self.cause = find_interest(options.event_of_interest, sample, is_tested=True)
        counted = sample.weights > 0
        self.ends = [sample.durations[(self.codes == code) & counted].max() for code in range(len(self.labels))]
        self.small_sample = checked_small_sample(arguments["small_sample"])
        self.start_time = read_start_time(arguments.get("start_time"), min(self.ends))

    @property
    def header(self) -> dict[str, Any]:
        """What the result of every test says of its data."""
        header = {"event_of_interest": self.interest, "groups": self.labels}
        if self.sample.weight_type:
            header["weight_type"] = self.sample.weight_type
        if self.start_time is not None:
            header["start_time"] = self.start_time
        if self.sample.has_partly_known:
            header |= self.sample.failure_header()
        return header | self._stage_header

    def impute(self, process: CountingProcess, random_state: Any = None) -> SeparateStages:
        """The groups' cause models, and the sample's `process` from the start time, with the causes filled in."""
        stages = SeparateStages(self.sample, self, process, self._n_imputations, random_state)
        stages.process = stages.process.starting_at(self.start_time)
        self._stage_header = stages.header
        return stages
