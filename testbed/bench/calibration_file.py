"""Calibration files: JSON that people may read and edit."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from calibration.result import Calibration, Imbalance
from drivers.errors import InputError, unknown_choice
from drivers.files.storage import read_json, write_json
from drivers.radio import PLAUSIBLE, Board, RadioSettings
from testbed.settings.declarations.setting import Reader, count, number

FORMAT, FORMAT_VERSION = "mimo-testbed calibration", 1
#: Larger corrections could not be undone, or would overdrive the transmitter.
_Component = Annotated[float, number("plain", -0.5, 0.5)]
_SmallComplex = tuple[_Component, _Component]
_Decibels = Annotated[float, number("db", -300, 100)]


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        values = {str(key).strip().lower().replace("-", "_"): value for key, value in values.items()}
        for key in values.keys() - cls.model_fields.keys():
            raise InputError(unknown_choice("key", key, cls.model_fields))
        return values


class _Board(_Entry):
    uri: str
    model: str
    n_rx: Annotated[int, count(1, 8)]
    serial: str
    reference_hz: Annotated[float, Reader("hertz", (1e6, 1e9))]


class _ReceivingBoard(_Board):
    clock_ppm: Annotated[float, number("ppm", -1e4, 1e4)]
    xo_correction_hz: Annotated[float, Reader("hertz", (1e6, 1e9))]


class _Settings(_Entry):
    frequency_hz: Annotated[float, Reader("hertz", PLAUSIBLE.frequency_hz)]
    sample_rate_hz: Annotated[float, Reader("hertz", PLAUSIBLE.sample_rate_hz)]
    tx_gain_db: Annotated[float, number("db", *PLAUSIBLE.tx_gain_db)]
    rx_gain_db: Annotated[float, number("db", *PLAUSIBLE.rx_gain_db)]


class _Path(_Entry):
    gain_db: _Decibels
    phase_deg: Annotated[float, number("degrees", -360, 360)]
    delay_samples: Annotated[float, number("plain", -16, 16)]


class _Transmitter(_Entry):
    image: _SmallComplex
    leakage: _SmallComplex


class _Receiver(_Entry):
    image: _SmallComplex
    dc: _SmallComplex
    noise_dbfs: _Decibels
    paths: tuple[_Path, _Path]


class _File(_Entry):
    format: str
    format_version: Annotated[int, count(1, 10**6)]
    date: str
    transmitter: _Board
    boards: Annotated[list[_ReceivingBoard], Field(min_length=1, max_length=4)]
    settings: _Settings
    tx: tuple[_Transmitter, _Transmitter]
    rx: list[_Receiver]
    before: dict[str, list[_Decibels]] = {}
    after: dict[str, list[_Decibels]] = {}


def to_dict(found: Calibration) -> dict[str, Any]:
    def pair(value: complex) -> list[float]:
        return [float(value.real), float(value.imag)]

    def path(gain: complex, delay: float) -> dict[str, float]:
        polar = 20 * np.log10(abs(gain) + 1e-12), np.angle(gain, deg=True), delay
        return {
            key: round(float(value), 4) + 0.0 for key, value in zip(_Path.model_fields, polar, strict=True)
        }

    clocks = zip(found.boards, found.clock_ppm, found.xo_correction_hz, strict=True)
    receivers = zip(
        found.rx.image, found.rx.offset, found.noise_dbfs, found.channel, found.delays, strict=True
    )
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "date": found.date,
        "transmitter": asdict(found.transmitter),
        "boards": [
            asdict(board) | {"clock_ppm": round(ppm, 4), "xo_correction_hz": hz} for board, ppm, hz in clocks
        ],
        "settings": {key: getattr(found.settings, key) for key in _Settings.model_fields},
        "tx": [
            {"image": pair(a), "leakage": pair(b)}
            for a, b in zip(found.tx.image, found.tx.offset, strict=True)
        ],
        "rx": [
            {
                "image": pair(image),
                "dc": pair(dc),
                "noise_dbfs": round(float(noise), 2),
                "paths": list(map(path, gains, delays)),
            }
            for image, dc, noise, gains, delays in receivers
        ],
        "before": found.before,
        "after": found.after,
    }


def from_dict(stored: Any, name: str) -> Calibration:
    """The inverse of `to_dict`. An error names the file as `name`, and the place of the fault."""
    if not isinstance(stored, dict) or stored.get("format", FORMAT) != FORMAT:
        raise InputError(f"{name} is not a calibration file. `run_calibration` writes one.")
    version = stored.get("format_version", FORMAT_VERSION)
    if str(version).strip() not in ("1", "1.0"):
        raise InputError(f"{name} has format version {version}. Update mimo-testbed to read it.")
    try:
        file = _File.model_validate(stored)
    except ValidationError as error:
        problem = error.errors()[0]
        text = problem["msg"].removeprefix("Value error, ").rstrip(".")
        place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
        where = f"{name}: {place.lstrip('.')}" if place else name  # such as rx[0].image
        raise InputError(f"{where}: {text}. Correct the file, or calibrate again.") from None
    n_rx = sum(board.n_rx for board in file.boards)
    if len(file.rx) != n_rx:
        raise InputError(
            f"{name}: rx has {len(file.rx)} entries for {n_rx} receivers. Correct the file, or calibrate "
            "again."
        )

    def values(entries: Any, key: str) -> np.ndarray:
        return np.array([complex(*getattr(entry, key)) for entry in entries])

    def of_paths(key: str) -> np.ndarray:
        return np.array([[getattr(path, key) for path in rx.paths] for rx in file.rx])

    gain_db, phase_deg, delays = of_paths("gain_db"), of_paths("phase_deg"), of_paths("delay_samples")
    return Calibration(
        date=file.date,
        boards=tuple(Board(**board.model_dump(include=set(_Board.model_fields))) for board in file.boards),
        transmitter=Board(**file.transmitter.model_dump()),
        settings=RadioSettings(**file.settings.model_dump(), tx_ceiling_db=max(file.settings.tx_gain_db, 0)),
        tx=Imbalance(values(file.tx, "image"), values(file.tx, "leakage")),
        rx=Imbalance(values(file.rx, "image"), values(file.rx, "dc")),
        noise_dbfs=np.array([rx.noise_dbfs for rx in file.rx]),
        channel=10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)),
        delays=delays,
        clock_ppm=tuple(board.clock_ppm for board in file.boards),
        before=file.before,
        after=file.after,
    )


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """A stored calibration. To apply one, name its file in the setting `calibration` instead.

    Args:
        path: The JSON file that `run_calibration` wrote.

    >>> from testbed import run_calibration
    >>> _ = run_calibration(out="bench.json")
    >>> load_calibration("bench.json").channel.shape
    (2, 2)
    """
    return from_dict(read_json(Path(path), 2**20), str(path))  # 1 MiB at most


def save_calibration(found: Calibration, path: Path) -> None:
    write_json(path, to_dict(found))
