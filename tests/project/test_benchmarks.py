"""The benchmarks run by their own commands, and use internal names that a change could leave behind."""

from importlib import import_module

from tests.helpers.files import ROOT

IN_ANOTHER_ENVIRONMENT = "_peer"


def test_every_benchmark_can_be_imported():
    paths = [path for path in ROOT.glob("benchmarks/*/[a-z]*.py") if not path.stem.endswith(IN_ANOTHER_ENVIRONMENT)]
    modules = [import_module(f"benchmarks.{path.parent.name}.{path.stem}") for path in paths]
    assert len(modules) > 20
