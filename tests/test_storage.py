import copy
import gzip
import json
import pickle
import subprocess
import sys

import joblib
import pytest
from numpy.testing import assert_allclose

from cpkit import MissingCauseCoxFitter, _storage
from tests.samples import cohort, split
from tests.stored.write import FOLDER, answers, objects


@pytest.fixture(scope="module")
def made():
    return objects()


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.pickle.gz")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_what_a_release_stored_still_opens(path):
    expected = json.loads((path.parent / "answers.json").read_text())[path.name.split(".")[0]]
    assert_allclose(answers(pickle.loads(gzip.decompress(path.read_bytes()))), expected, rtol=1e-6, atol=1e-12)


def test_every_format_is_stored():
    assert all((FOLDER / f"format-{number + 1}" / "answers.json").exists() for number in range(_storage.FORMAT_VERSION))


def test_copies_give_the_same_answers(made):
    for stored in made.values():
        assert_allclose(answers(copy.deepcopy(stored)), answers(stored), rtol=1e-7)
        assert repr(pickle.loads(pickle.dumps(stored))) == repr(stored)
    assert pickle.loads(pickle.dumps(MissingCauseCoxFitter(ties="breslow"))).ties == "breslow"


def test_a_new_process_gives_the_same_bands(made, tmp_path):
    joblib.dump(list(made.values()), tmp_path / "made.joblib")
    script = (
        "import sys, joblib; from tests.stored.write import answers; print([*map(answers, joblib.load(sys.argv[1]))])"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "made.joblib"], cwd=FOLDER.parents[1])
    for stored, theirs in zip(made.values(), json.loads(output), strict=True):
        assert_allclose(theirs, answers(stored), rtol=1e-7)


def test_a_newer_format_is_refused_before_its_contents_are_read(made, monkeypatch):
    for stored in made.values():
        with monkeypatch.context() as patch:
            patch.setattr(_storage, "FORMAT_VERSION", _storage.FORMAT_VERSION + 1)
            newer = pickle.dumps(stored).replace(b"cpkit.core.units", b"cpkit.core.newer")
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
