"""Opens users' .npy files without ever unpickling them."""

from pathlib import Path

import numpy as np

from drivers.errors import InputError


def open_npy(path: Path) -> np.ndarray:
    """The numeric array in `path`, mapped into memory rather than read."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, EOFError, SyntaxError) as error:
        raise InputError(
            f"{path} is not a whole .npy array of numbers ({error}). Pickled objects are never loaded. "
            "Save it again with numpy.save."
        ) from error
    if array.dtype.kind not in "iufc":
        raise InputError(f"{path} holds {array.dtype}, not numbers. Save a complex array with numpy.save.")
    return array
