import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix().removeprefix("docs/"): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/methods/*.md"))]
}
SNIPPETS = {name: found for name, text in PAGES.items() if (found := re.findall(r"(?ms)^```python\n(.*?)^```", text))}
RUN_BY_MAKE_DOCS = {name for name, text in PAGES.items() if text.startswith("---\noutputs: true\n")}


@pytest.mark.parametrize("page", sorted(SNIPPETS.keys() - RUN_BY_MAKE_DOCS))
def test_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in SNIPPETS[page]:
        exec(compile(snippet, page, "exec"), names)
