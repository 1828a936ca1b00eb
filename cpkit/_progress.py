"""Progress bars for work that can take more than a few seconds."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str, show: bool, total: int | None = None) -> Iterable[Item]:
    """Iterate over `items`, under a bar if `show`."""
    return tqdm(items, desc=label, total=total) if show else items
