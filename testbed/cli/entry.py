"""The program's entry point: it tidies the arguments, and turns an exception into a message and a status.

The parser would mistake common spellings of lists and switches for file names.
"""

import logging
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from testbed.cli.app import app
from testbed.cli.flags import REPEATABLE
from testbed.cli.terminal import BAD_INPUT, FAILURE, say, set_up
from testbed.settings.declarations import SETTINGS
from testbed.settings.spelling import flag

_SWITCHES = {flag(name) for name, setting in SETTINGS.items() if not setting.placeholder}
_SWITCHES |= {"--json", "--quick", "--scan", "--per-antenna", "--column"}
_SINGLE_VALUED = {flag(name) for name in SETTINGS if name not in REPEATABLE} - _SWITCHES
_ON, _OFF = ("true", "yes", "on", "1"), ("false", "no", "off", "0")


def normalised(arguments: Sequence[str]) -> list[str]:
    """The arguments with space-separated lists joined, and with the true or false after a switch applied.

    >>> normalised(["run", "--detectors", "mmse", "type1", "--json", "true", "--overwrite=no"])
    ['run', '--detectors', 'mmse,type1', '--json']
    >>> normalised(["sweep", "--ebn0", "-5", "0", "5"])
    ['sweep', '--ebn0', '-5, 0, 5']
    """
    result: list[str] = []
    for word in arguments:
        name, equals, value = word.partition("=")
        previous = result[-1] if result else ""
        list_option = result[-2] if len(result) > 1 else ""
        if equals and name in _SWITCHES and value.lower() in _ON + _OFF:
            if value.lower() in _ON:
                result.append(name)
        elif previous in _SWITCHES and word.lower() in _ON + _OFF and not Path(word).exists():
            if word.lower() in _OFF:
                result.pop()
        elif list_option == "--detectors" and _names_detectors(word):
            result[-1] = f"{previous},{word}"
        elif list_option in ("--ebn0", "--snr", "--tx-gain") and _is_number(word):
            result[-1] = f"{previous.rstrip(',')}, {word}"
        else:
            result.append(word)
    _warn_of_repeats(result)
    return result


def _warn_of_repeats(arguments: Sequence[str]) -> None:
    names = [word.partition("=")[0] for word in arguments]
    if "emulate" in names:  # it takes --ppm once for each board
        return
    for name in sorted(_SINGLE_VALUED):
        if names.count(name) > 1:
            logging.getLogger(__name__).warning("%s is given more than once. The last one counts.", name)


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"-?[\d.]+,?", word)) and not Path(word).exists()


def _names_detectors(word: str) -> bool:
    from drivers.errors import InputError
    from testbed.detection.registry import detector_name

    if word.startswith("-") or Path(word).exists():
        return False
    try:
        return all(detector_name(name) for name in word.split(",") if name)
    except InputError:
        return False


def main() -> None:
    """Exit with 2 for bad input and 1 for any other failure, with a message instead of a traceback."""
    # The matrices here are tiny. A BLAS thread pool would only take cores from capture and detection.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    set_up()
    try:
        app(normalised(sys.argv[1:]), prog_name="mimo-testbed")
    except Exception as error:
        from drivers.errors import InputError
        from testbed.doctor.failures import explain, wants_traceback

        if wants_traceback():
            raise
        say(f"Error: {explain(error)}", "red")
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILURE)
