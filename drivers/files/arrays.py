"""Reads the numeric arrays in users' .npy, .npz, MATLAB and HDF5 files. Nothing is unpickled or executed."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from drivers.errors import InputError

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
MAX_VALUES = 2**27
_MOST_LISTED = 20
#: The usual names of real and imaginary parts.
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


@dataclass(frozen=True)
class Variable:
    """An array in a file. `load` reads it, with the axes in the order that its author saw.

    With `padded`, the array joins MATLAB cells of different sizes, which are padded with NaN.
    """

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], np.ndarray]
    padded: bool = False


@contextmanager
def variables_in(path: Path, pad_cells: bool = False) -> Iterator[list[Variable]]:
    """The file's arrays, loadable within the `with` block. Separate real and imaginary parts count as one.

    MATLAB's cells of different sizes are skipped, unless `pad_cells` is set.
    """
    try:
        with ExitStack() as stack:
            listed = [variable for variable in _list(path, stack) if pad_cells or not variable.padded]
            if not (found := _with_parts_joined(listed)):
                unread = (
                    "MATLAB's objects, and the cells of a v7.3 file, are not read. Save the arrays in "
                    "them, or use: save -v7"
                    if path.suffix.lower() == ".mat"
                    else "Pickled objects are never loaded, so save a plain array."
                )
                raise InputError(f"{path} holds no array of numbers. {unread}")
            yield [_limited(variable, path) for variable in found]
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except Exception as error:  # three libraries, each of which fails in many ways on a damaged file
        raise InputError(
            f"{path} is damaged, or is not a {path.suffix} file ({error}). Save it again."
        ) from None


def pick(variables: Sequence[Variable], names: str | None, path: Path, least_values: int) -> list[Variable]:
    """The variables that `names` lists. Without names, the large complex ones, or else all the large ones."""
    if names and path.suffix.lower() != ".npy":
        by_name = {variable.name: variable for variable in variables}
        wanted = [name.strip().strip("/").replace(".", "/") for name in names.split(",")]
        by_name |= {name.replace(".", "/"): variable for name, variable in by_name.items()}
        if missing := [name for name in wanted if name not in by_name]:
            raise InputError(
                f"{path} has no array {missing[0]!r}. Set `variable` to one of: {listing(variables)}."
            )
        return [by_name[name] for name in wanted]
    large = [variable for variable in variables if math.prod(variable.shape) >= least_values]
    large = large or list(variables)
    return [variable for variable in large if variable.is_complex] or large


def listing(variables: Sequence[Variable]) -> str:
    """The arrays' names and shapes, for a message."""
    text = ", ".join(f"{v.name} {v.shape}" for v in variables[:_MOST_LISTED])
    return f"{text}, ..." if len(variables) > _MOST_LISTED else text


def _limited(variable: Variable, path: Path) -> Variable:
    def load() -> np.ndarray:
        if not 0 < math.prod(variable.shape) <= MAX_VALUES:
            raise InputError(f"{path} has the shape {variable.shape}. Save 1 to {MAX_VALUES:,} values.")
        return variable.load()

    return replace(variable, load=load)


def _list(path: Path, stack: ExitStack) -> Iterator[Variable]:
    """The format is recognised by content, because files get renamed and .mat stands for two formats."""
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        yield from _npy("", lambda: path.open("rb"))
    elif start.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        for member in archive.namelist():
            if member.endswith(".npy"):
                yield from _npy(member.removesuffix(".npy"), partial(archive.open, member))
    elif start.startswith((b"\x89HDF", b"MATLAB 7.3")) or path.suffix.lower().startswith(".h"):
        yield from _hdf5(path, stack, matlab=start.startswith(b"MATLAB"))
    elif start.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's text format. Save it again with: save -v7")
    elif path.suffix.lower() == ".mat":
        yield from _matlab(path)
    else:
        raise ValueError("its header is not recognised. Pickled objects are never loaded")


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is in Fortran's order, and the type."""
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def _npy(name: str, opener: Callable[[], IO[bytes]]) -> Iterator[Variable]:
    def load() -> np.ndarray:
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with opener() as file:
        shape, _, dtype = npy_header(file)
    if dtype.kind in "iufc":
        yield Variable(name, shape, dtype.kind == "c", load)


def _hdf5(path: Path, stack: ExitStack, matlab: bool) -> list[Variable]:
    import h5py

    found = []

    def load(dataset: Any) -> np.ndarray:
        values = dataset[()]
        if fields := values.dtype.names:
            values = values[fields[0]] + 1j * values[fields[1]]
        return values.T if matlab else values

    def visit(name: str, item: Any) -> None:
        # Links are not followed, and nor is a dataset whose values lie in other files.
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.external or item.is_virtual:
            return
        paired = tuple(map(str.lower, item.dtype.names or ())) in _PARTS
        not_numeric = item.attrs.get("MATLAB_class") in (b"char", b"logical") or "MATLAB_empty" in item.attrs
        if (paired or item.dtype.kind in "iufc") and item.shape and not not_numeric:
            shape = item.shape[::-1] if matlab else item.shape
            found.append(Variable(name, shape, paired or item.dtype.kind == "c", partial(load, item)))

    stack.enter_context(h5py.File(path, "r")).visititems(visit)
    return found


def _matlab(path: Path) -> Iterator[Variable]:
    """The format does not list which arrays are complex, so all that are within the limit are read."""
    from scipy import io

    if path.stat().st_size > 2**31:
        raise InputError(f"{path} is larger than 2 GiB. Save only the array that is needed.")
    room = MAX_VALUES
    for name, shape, kind in io.whosmat(path):
        if math.prod(shape) > room:
            yield Variable(name, shape, False, partial(_refuse_too_large, path))
        elif kind not in ("char", "logical", "function", "object", "sparse") and not name.startswith("__"):
            room -= math.prod(shape)
            yield from _unpacked(name, io.loadmat(path, variable_names=[name])[name])


def _refuse_too_large(path: Path) -> np.ndarray:
    raise InputError(f"{path} holds more than {MAX_VALUES:,} values. Save only the array that is needed.")


def _unpacked(name: str, value: Any) -> Iterator[Variable]:
    """Fields of a struct get their own names. Cells, or a struct array's fields, stack on a last axis."""
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _unpacked(f"{name}.{field}", value[field])
    elif value.dtype.kind == "O":
        items = value.ravel(order="F")
        if len(items) == 1:
            yield from _unpacked(name, items[0])
        elif all(isinstance(item, np.ndarray) and item.shape == items[0].shape for item in items):
            yield from _unpacked(name, np.stack(list(items), axis=-1))
        else:
            yield from _uneven_cells(name, list(items))
    elif value.dtype.kind in "iufc":
        yield Variable(name, value.shape, value.dtype.kind == "c", lambda: value)


def _uneven_cells(name: str, cells: list[Any]) -> Iterator[Variable]:
    """Cells of which some are empty or smaller, as in a log of packets. Each holds numbers or one struct."""
    filled = {index: cell for index, cell in enumerate(cells) if isinstance(cell, np.ndarray) and cell.size}
    structs = {index: cell for index, cell in filled.items() if cell.dtype.names and cell.size == 1}
    for field in dict.fromkeys(field for cell in structs.values() for field in cell.dtype.names or ()):
        values: list[Any] = [None] * len(cells)
        for index, cell in structs.items():
            if field in (cell.dtype.names or ()):
                values[index] = cell[field].item()
        yield from _uneven_cells(f"{name}.{field}", values)
    if not filled or any(cell.dtype.kind not in "iufc" for cell in filled.values()):
        return
    ndim = max(cell.ndim for cell in filled.values())  # MATLAB drops last axes of length 1
    filled = {index: cell.reshape(cell.shape + (1,) * (ndim - cell.ndim)) for index, cell in filled.items()}
    shape = (*map(max, zip(*(cell.shape for cell in filled.values()), strict=True)), len(cells))
    is_complex = any(cell.dtype.kind == "c" for cell in filled.values())

    def load() -> np.ndarray:
        stack = np.full(shape, np.nan, complex if is_complex else float)
        for index, cell in filled.items():
            stack[..., index][tuple(slice(size) for size in cell.shape)] = cell
        return stack

    yield Variable(name, shape, is_complex, load, padded=True)


def _with_parts_joined(variables: list[Variable]) -> list[Variable]:
    """Replace each pair of arrays such as h_re and h_im by one complex variable."""
    by_name = {variable.name.lower(): variable for variable in variables}
    count = len(by_name)
    for real, imaginary in _PARTS:
        # "real" may be part of a word, as in Hreal. The shorter names must stand alone.
        pattern = real if real == "real" else rf"(?<![a-z]){real}(?![a-z])"
        for name, first in list(by_name.items()):
            other = re.sub(pattern, imaginary, name)
            if other == name or name not in by_name or other not in by_name:
                continue
            second = by_name[other]
            if first.shape == second.shape and not first.is_complex:
                stem = re.sub(rf"[_./ ]?{real}(?![a-z])", "", first.name, flags=re.IGNORECASE) or first.name
                by_name[name] = Variable(stem, first.shape, True, partial(joined, first, second))
                del by_name[other]
    return list(by_name.values()) if len(by_name) < count else variables


def joined(real: Variable, imaginary: Variable) -> np.ndarray:
    return real.load() + 1j * imaginary.load()
