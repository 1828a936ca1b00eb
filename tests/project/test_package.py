"""What a package index and a citation say of cpkit."""

import re

import cpkit
from setup import description
from tests.helpers.files import PAGES, ROOT


def test_the_citation_has_this_version():
    assert f"\nversion: {cpkit.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_description_names_files_and_keeps_whole_addresses():
    readme = "![Curves](a/b.png) See [the\nrule](c.md#rule), [`d/`](d), [above](#top) and [this](https://example.org)."
    assert description(readme).startswith(
        "Curves (`a/b.png`) See the\nrule (`c.md`), `d/`, above and [this](https://example.org).\n"
    )


def test_the_description_points_to_nothing_that_an_index_lacks():
    targets = re.findall(r"(?:\]\(|\]: |src=|href=)\W?(\S+)", description(PAGES["README.md"]))
    assert targets and all(target.startswith("https://") for target in targets)
