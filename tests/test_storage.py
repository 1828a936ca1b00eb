import copy
import json
import pickle
import subprocess
import sys
import warnings
from functools import cached_property

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from cpkit import MissingCauseCoxFitter, _legacy, _storage
from cpkit._storage import BY_TAG
from cpkit.models.hazards.model import HazardModel
from tests.helpers.samples import cohort, split
from tests.stored import schema
from tests.stored.write import FOLDER, answers, fresh_objects, opened

FILES = sorted(FOLDER.glob("*/*.pickle.gz"))
SCHEMA = json.loads(schema.FILE.read_text())
ADD_AN_UPGRADE = (
    "What is stored has changed. Add an upgrade to cpkit/_legacy.py, so that older pickles get the same attributes, "
    "and then run python -m tests.stored.schema."
)
MENDED = -1e300  # stands for a limit, or for what follows from one


def name_of(path):
    return f"{path.parent.name}/{path.name}"


each_file = pytest.mark.parametrize("path", FILES, ids=name_of)


def without_limits(table):
    table = table.drop(columns=["crit lower", "crit upper"], errors="ignore")
    limits = [name for name in table if "lower" in name or "upper" in name or name in ("p", "-log2(p)", "df")]
    return table.assign(**dict.fromkeys(limits, MENDED))


class Mine(MissingCauseCoxFitter):
    """A user's subclass, which has no tag."""

    @cached_property
    def note(self):
        return "default"


@pytest.fixture(scope="module")
def everything():
    with warnings.catch_warnings(action="ignore"):
        return fresh_objects()


@pytest.fixture(scope="module")
def made(everything):
    return {name: everything[name] for name in ("cox", "fine-gray", "aalen-johansen", "sieve", "curve")}


@each_file
@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")
def test_what_a_release_stored_opens_and_can_be_stored_again(path):
    expected = json.loads((path.parent / "answers.json").read_text())[path.name.split(".")[0]]
    stored = opened(path)
    assert schema.Inspector(stored).modules <= {"cpkit._storage"}
    stored = pickle.loads(pickle.dumps(stored))
    if path.parent.name == "format-2":  # its small-sample rule has since been mended
        found = np.array(answers(stored, without_limits))
        assert_allclose(found[found != MENDED], np.array(expected)[found != MENDED], rtol=1e-6, atol=1e-12)
    else:
        assert_allclose(answers(stored), expected, rtol=1e-6, atol=1e-12)


@pytest.mark.filterwarnings("ignore::cpkit.exceptions.CpkitWarning")
def test_a_stored_fit_gets_the_floor_of_a_new_one():
    stored = opened(FOLDER / "format-2" / "cox.pickle.gz")
    for model in stored._models.values():
        fresh = HazardModel(model.likelihood, 1, model.names, model.scales)
        assert fresh.influence.shortfall().any()
        assert_allclose(model.influence.shortfall(), fresh.influence.shortfall(), atol=1e-8)
    blocks = [model.influence.shortfall() / np.outer(model.scales, model.scales) for model in stored._models.values()]
    assert_allclose(stored.influence_.shortfall(), block_diag(*blocks), atol=1e-8)


@each_file
@pytest.mark.slow_after_first
def test_an_old_object_gets_the_attributes_of_a_new_one(path):
    for tag, objects in schema.Inspector(opened(path)).found.items():
        listed = SCHEMA[tag.removesuffix(" with indicators")]
        allowed = {name.rstrip("?") for name in listed} | ({"_strata"} if tag.endswith("indicators") else set())
        required = {name for name in listed if not name.endswith("?") and not hasattr(BY_TAG.get(tag), name)}
        for attributes in objects:
            assert required <= set(attributes) <= allowed, f"{tag}: {ADD_AN_UPGRADE}"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format-[12]/*.pickle.gz")), ids=name_of)
@pytest.mark.slow_after_first
def test_an_old_fit_keeps_its_linear_cause_model(path):
    stored = opened(path)
    for fit in getattr(stored, "fits", [stored]):
        if hasattr(fit, "_refit_options"):
            assert fit._refit_options["cause_model"] == fit._results.cohort.options.cause_model == "linear"
    if hasattr(stored, "plot_calibration"):
        assert stored._data.sample.options.cause_model == "linear"


def test_new_objects_keep_to_the_schema(everything):
    assert schema.schema_of(everything) == SCHEMA, ADD_AN_UPGRADE


def test_the_schema_has_every_tag():
    bases = {"fitter", "estimating fitter"}
    only_in_old_pickles = {"first-stage design with indicators", "tiny risk sets"}
    assert set(BY_TAG) - set(SCHEMA) == bases | only_in_old_pickles, (
        "Add an object with the new tag to tests/stored/write.py."
    )


def test_every_format_is_stored():
    assert all(
        (FOLDER / f"format-{number}" / "answers.json").exists() for number in range(1, _storage.FORMAT_VERSION + 1)
    )


def test_a_pickle_names_one_module(everything):
    assert schema.Inspector(everything).modules == {"cpkit._storage"}, "Give the new class or function a tag."


def test_only_old_data_is_upgraded(everything, monkeypatch):
    upgraded = []
    monkeypatch.setattr(_legacy, "upgrade", upgraded.append)
    pickle.loads(pickle.dumps(copy.deepcopy(everything)))
    assert not upgraded
    opened(FOLDER / "format-2" / "gray.pickle.gz")
    assert upgraded


def test_a_users_subclass_is_stored_under_its_own_name():
    model = Mine().fit(cohort(), formula="x")
    model.note = "mine"
    stored = pickle.loads(pickle.dumps(model))
    assert type(stored) is Mine
    assert stored.note == "mine"
    assert_allclose(answers(stored), answers(model), rtol=1e-7)


def test_a_tag_cannot_be_taken_twice():
    with pytest.raises(TypeError, match="belongs to Curve"):
        type("Other", (_storage.Stored,), {}, tag="curve")


def test_copies_give_the_same_answers(made):
    for stored in made.values():
        assert_allclose(answers(copy.deepcopy(stored)), answers(stored), rtol=1e-7)
        assert repr(pickle.loads(pickle.dumps(stored))) == repr(stored)
    assert pickle.loads(pickle.dumps(MissingCauseCoxFitter(ties="breslow"))).ties == "breslow"


@pytest.mark.slow
def test_a_new_process_gives_the_same_bands(made, tmp_path):
    joblib.dump(list(made.values()), tmp_path / "made.joblib")
    script = (
        "import sys, joblib; from tests.stored.write import answers; print([*map(answers, joblib.load(sys.argv[1]))])"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "made.joblib"], cwd=FOLDER.parents[1])
    for stored, theirs in zip(made.values(), json.loads(output), strict=True):
        assert_allclose(theirs, answers(stored), rtol=1e-7)


def test_a_newer_format_is_refused_before_its_contents_are_read(everything, monkeypatch):
    for stored in [each for each in everything.values() if type(each) is not pd.DataFrame]:
        with monkeypatch.context() as patch:
            patch.setattr(_storage, "FORMAT_VERSION", _storage.FORMAT_VERSION + 1)
            newer = pickle.dumps(stored).replace(b"units", b"newer")
        with pytest.raises(ValueError, match="Upgrade cpkit"):
            pickle.loads(newer)


def test_a_pickle_holds_no_identifiers_or_unused_columns():
    df = (
        split(cohort())
        .assign(id=lambda d: "secret" + d.id.astype(str), note="secret")
        .rename(index=lambda i: f"secret{i}")
    )
    model = MissingCauseCoxFitter().fit(
        df, formula="I(x**2)", cause_formula="log(time) + a", entry_col="entry", id_col="id"
    )
    assert b"secret" not in pickle.dumps(model)
