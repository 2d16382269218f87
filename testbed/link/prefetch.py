"""Overlaps capture with processing."""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import TypeVar

Item = TypeVar("Item")


def prefetch(items: Iterator[Item], cancel: Event) -> Generator[Item, None, None]:
    """Yield `items`, each made on another thread while the one before it is in use.

    Closing the generator sets `cancel` and waits for that thread, so the radio is then free.
    """
    with ThreadPoolExecutor(1, "capture") as pool:
        try:
            coming = pool.submit(next, items, None)
            while (item := coming.result()) is not None:
                coming = pool.submit(next, items, None)
                yield item
        finally:
            cancel.set()
