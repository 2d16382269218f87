"""Groups of frames keep their own statistics, but share their NumPy calls along a leading axis."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from testbed.modem.waveform import SlotFits

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_batches(
    function: Callable[[list[Item]], Iterable[Result]], items: Sequence[Item], key: Callable[[Item], Hashable]
) -> list[Result]:
    """One result for each item. Items with the same `key` go to one call of the `function`."""
    keys, results = [key(item) for item in items], dict[int, Result]()
    for shared in dict.fromkeys(keys):
        places = [place for place, own in enumerate(keys) if own == shared]
        results.update(zip(places, function([items[place] for place in places]), strict=True))
    return [results[place] for place in range(len(items))]


def stacked(batch: Sequence[SlotFits]) -> SlotFits:
    """Groups of one shape, with a leading axis of groups on `fits` and `scatter`."""
    fits, scatter = np.array([own.fits for own in batch]), np.array([own.scatter for own in batch])
    first = batch[0]
    return SlotFits(fits, first.variance, first.response, first.kinds, scatter, first.freedom)
