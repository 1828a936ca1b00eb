import re

import pytest

import cpkit
from tests.helpers.files import PAGES, SNIPPETS

RUN_BY_MAKE_DOCS = {name for name, text in PAGES.items() if text.startswith("---\noutputs: true\n")}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("page", sorted(SNIPPETS.keys() - RUN_BY_MAKE_DOCS))
def test_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in SNIPPETS[page]:
        exec(compile(snippet, page, "exec"), names)


def test_the_api_page_has_every_public_name():
    described = set(re.findall(r"\.\. auto\w+:: cpkit\.(\w+)", PAGES["api.md"]))
    assert set(cpkit.__all__) <= described
    assert {f"cpkit.core.{name}" for name in set(cpkit.core.__all__) - described} <= set(
        re.findall(r"[\w.]+", PAGES["api.md"])
    )
