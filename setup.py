"""Builds the package. Its settings are in setup.cfg, and only its description is made here."""

import re
from pathlib import Path

RELATIVE_LINK = re.compile(r"!?\[(?P<text>[^\]]*)\]\((?!https?://)(?P<path>[^)#]*)[^)]*\)")


def description(readme: str) -> str:
    """The README for a package index, where a link or a picture cannot reach our files. Each names its file instead."""

    def in_words(link: re.Match[str]) -> str:
        text, path = link.groups()
        return text if path in text else f"{text} (`{path}`)"

    return RELATIVE_LINK.sub(in_words, readme) + "\nThe files that this page names are in the source distribution.\n"


if __name__ == "__main__":
    from setuptools import setup

    setup(long_description=description(Path("README.md").read_text(encoding="utf-8")))
