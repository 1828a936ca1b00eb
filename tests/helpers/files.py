"""The repository's files that tests read: R's answers and the manual."""

import json
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def reference(name):
    """R's answers, from tests/reference."""
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


PAGES = {
    page.relative_to(ROOT).as_posix().removeprefix("docs/"): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/methods/*.md"))]
}
SNIPPETS = {name: found for name, text in PAGES.items() if (found := re.findall(r"(?ms)^```python\n(.*?)^```", text))}
