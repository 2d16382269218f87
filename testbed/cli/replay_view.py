"""A replay in the terminal."""

from pathlib import Path
from typing import Any

from drivers.errors import InputError
from testbed.cli.flags import experiment_from
from testbed.cli.link_view import show_link
from testbed.link.frames import iter_frames, save_frames
from testbed.link.replay import replay
from testbed.settings.readers import of_any_radio


def show_replay(files: list[Path], datatype: str | None, flags: dict[str, Any], as_json: bool) -> None:
    """`files` are those of one recording, and at most one experiment file."""
    experiment_files = [path for path in files if path.suffix.lower() == ".toml"]
    paths = [path for path in files if path not in experiment_files]
    if len(experiment_files) > 1 or not paths:
        raise InputError("Name a recording, and one experiment file at most.")
    experiment = experiment_from(experiment_files[0] if experiment_files else None, of_any_radio(flags))
    if flags.get("out"):  # only the flag: in an experiment file, `out` is a sweep's folder
        frames = iter_frames(paths, experiment, datatype=datatype)
        save_frames(frames, Path(str(experiment.out)), experiment.reading(*paths))
    show_link(
        lambda update, stop: replay(paths, experiment, datatype=datatype, on_update=update, stop=stop),
        as_json,
    )
