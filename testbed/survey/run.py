"""A survey from start to end, with its files."""

from collections.abc import Callable
from pathlib import Path
from threading import Event
from typing import Any

from drivers.files.storage import make_folder, write_json
from drivers.radio import Radio
from testbed.bench.bench import Bench
from testbed.bench.survey import Survey, survey_bench
from testbed.results.spreadsheet import write_csv
from testbed.settings.experiment import Experiment, experiment_of
from testbed.settings.files import check_outputs

_KINDS = ("json", "csv", "png", "pdf")
_COLUMNS = ("frequency_hz", "level_db", "peak_db", "occupancy")


def files_of(out: str) -> list[Path]:
    """The survey's files: in the folder `out`, or with the stem of `out` if that names one of the files."""
    named = Path(out).suffix[1:].lower() in _KINDS
    return [(Path(out) if named else Path(out, "survey.json")).with_suffix(f".{kind}") for kind in _KINDS]


def run_survey(
    experiment: Experiment | None = None,
    *,
    on_progress: Callable[[float], None] | None = None,
    stop: Event | None = None,
    device: Radio | None = None,
    **settings: Any,
) -> Survey:
    """Listen across a band with the transmitter muted. A radio that fails raises RadioError.

    Args:
        experiment: Names the radio, the `band`, and the `sample_rate` of the link that is to fit in. With
            `seconds` it listens for that long. With `out`, JSON, CSV and a figure are written to that folder.
        on_progress: Called with the share that is done, from 0 to 1.
        stop: Set it from another thread to end early. There is a result after the first complete pass.
        device: A `drivers.Radio` of your own, used instead of `radio` and closed at the end.
        **settings: Override those of `experiment`.

    >>> run_survey(band="2445M:2470M", interferer="wifi").quietest_hz > 2462e6
    True
    """
    experiment = experiment_of(experiment, settings, device)
    files = files_of(experiment.out) if experiment.out else []
    check_outputs(files, experiment)
    with Bench(device) as bench:
        found = survey_bench(experiment, bench, stop or Event(), on_progress or (lambda share: None))
    if files:
        make_folder(files[0].parent)
        write_json(files[0], found.to_dict())
        rows = zip(found.frequencies_hz, found.level_db, found.peak_db, found.occupancy, strict=True)
        write_csv(files[1], [dict(zip(_COLUMNS, row, strict=True)) for row in rows])
        _draw(found, files[2].with_suffix(""), experiment.simulated)
    return found


def _draw(found: Survey, stem: Path, simulated: bool) -> None:
    from testbed.results.figures import new_figure, save_figure

    figure, mhz = new_figure(), [hertz / 1e6 for hertz in found.frequencies_hz]
    levels, busy = figure.subplots(2, sharex=True)
    levels.plot(mhz, found.peak_db, color="0.6", linewidth=0.8, label="peak")
    levels.plot(mhz, found.level_db, color="#0072B2", label="mean")
    busy.fill_between(mhz, [100 * share for share in found.occupancy], color="#D55E00", step="mid")
    for axes in (levels, busy):
        edges = ((found.quietest_hz + side * found.sample_rate_hz / 2) / 1e6 for side in (-1, 1))
        axes.axvspan(*edges, color="#009E73", alpha=0.25, linewidth=0, label="quietest")
        axes.grid(color="0.85", linewidth=0.6)
    source = "Simulated radio. " if simulated else ""
    levels.set(ylabel="dBFS in 250 kHz", title=f"{source}Quietest carrier: {found.quietest_hz / 1e6:g} MHz")
    levels.legend(fontsize=8.5)
    busy.set(xlabel="Frequency (MHz)", ylabel="Occupancy (%)", xlim=(mhz[0], mhz[-1]), ylim=(0, 100))
    save_figure(figure, stem.with_name(f"{stem.name}.png"))
