"""The signatures and docstrings of every function that reads data agree with the one record of options."""

import inspect
import re

import pytest

import cpkit
from cpkit import statistics
from cpkit.inputs.options import ABOUT, Options
from cpkit.inputs.vectors import OPTION_OF_VECTOR

ENTRY_POINTS = [
    cpkit.EstimatingFitter.fit,
    cpkit.MissingCauseCoxFitter.fit,
    cpkit.FineGrayFitter.fit,
    cpkit.IntervalCensoredSieveFitter.fit,
    cpkit.ImputedAalenJohansenFitter.fit,
    cpkit.GroupIncidenceFitter.fit,
    cpkit.MultiStateFitter.fit,
    cpkit.MultiStateCoxFitter.fit,
    cpkit.read_process,
    cpkit.describe_unknown_causes,
    cpkit.validate,
    statistics.gray_test,
    statistics.pepe_test,
    statistics.lin_test,
]
# The options that make sense for only some models. Every entry point must take all the others.
OF_SOME_MODELS = {
    *("duration_col", "lower_bound_col", "upper_bound_col", "group_col", "id_col", "state_col"),
    *("strata", "censoring_strata", "censoring_formula", "censoring_time_col"),
    *("event_of_interest", "formula", "time_interactions", "missingness_formula", "propensity_formula", "target"),
    *("robust", "show_progress"),
}
each_entry_point = pytest.mark.parametrize("function", ENTRY_POINTS, ids=lambda function: function.__qualname__)


def options_taken(function):
    parameters = inspect.signature(function).parameters
    named = {OPTION_OF_VECTOR.get(name, name): parameter for name, parameter in parameters.items()}
    return {name: parameter for name, parameter in named.items() if name in ABOUT}


@each_entry_point
def test_it_takes_every_shared_option(function):
    assert set(ABOUT) - OF_SOME_MODELS - set(options_taken(function)) == set()


@each_entry_point
def test_its_defaults_are_the_records(function):
    for name, parameter in options_taken(function).items():
        is_inherited = function is cpkit.validate and ABOUT[name].is_inherited  # None stands for the fits' own
        assert parameter.default in (parameter.empty, None if is_inherited else getattr(Options, name)), name


@each_entry_point
def test_every_parameter_is_described_in_order(function):
    section = inspect.getdoc(function).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^(\S.*?)(?: :.*)?\n    \S", section, re.MULTILINE)
    described = [name for entry in entries for name in entry.split(", ")]
    parameters = [name for name in inspect.signature(function).parameters if name != "self"]
    assert sorted(described) == sorted(parameters)
    assert described[0] == parameters[0]


def test_every_option_is_taken_somewhere():
    assert set().union(*map(options_taken, ENTRY_POINTS)) == set(ABOUT)
