"""The program's entry point, which turns an exception into a message and an exit status."""

import os
import sys

from testbed.cli.app import app
from testbed.cli.arguments import normalised


def main() -> None:
    """Exit with 2 for bad input and 1 for any other failure, with a message instead of a traceback."""
    # The matrices here are tiny. A BLAS thread pool would only take cores from capture and detection.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from testbed.cli.terminal import BAD_INPUT, FAILURE, escape_unencodable, say, show_notices

    escape_unencodable()
    show_notices()
    try:
        app(normalised(sys.argv[1:]), prog_name="mimo-testbed")
    except Exception as error:
        from drivers.errors import InputError
        from testbed.doctor.failures import explain, wants_traceback

        if wants_traceback():
            raise
        say(f"Error: {explain(error)}", "red")
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILURE)
