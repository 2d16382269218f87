"""Which lines a sweep's figure has, and what its axes and legend say."""

import pytest
from matplotlib.figure import Figure

from drivers import InputError
from testbed import run_sweep
from testbed.results.sweep import readings
from testbed.sweep import presentation

pytestmark = pytest.mark.usefixtures("own_folder")
QUICK = {"modulation": "qpsk", "detectors": "zf,mld", "vectors": 4000}


def drawn(result, **choices):
    return result.plot(Figure().add_subplot(), **choices)


def legend(axes):
    return [text.get_text().strip() for text in axes.get_legend().get_texts()]


def test_eb_n0_is_x_if_it_varies_and_the_rest_gives_curves():
    axes = drawn(run_sweep(**QUICK, vary="correlation=0,0.5,0.9", ebn0=[0, 3]))
    assert axes.get_xlabel() == "$E_b/N_0$ (dB)"
    assert legend(axes)[:3] == ["ZF, correlation 0", "MLD, correlation 0", "ZF, correlation 0.5"]


def test_otherwise_the_number_is_x_with_its_unit():
    result = run_sweep(radio="sim", channel="multipath", delay_spread="20ns:60ns:20ns", frames=4, ebn0=5)
    axes = drawn(result)
    assert axes.get_xlabel() == "Delay spread (ns)"
    assert list(axes.lines[0].get_xdata()) == pytest.approx([20, 40, 60])


@pytest.mark.parametrize("values", [[1, 4], [4, 2]], ids=str)
def test_a_detector_that_does_not_iterate_has_one_curve_of_one_pass(values):
    coded = QUICK | {"code": "ldpc-648-1/2", "vectors": 500}
    result = run_sweep(**coded, vary={"iterations": values}, ebn0=[-2, 0])
    used = {("zf", 1), *(("mld", passes) for passes in values)}
    labels = {f"{name}, iterations {passes}" for name, passes in used}
    assert sorted(text.lower() for text in legend(drawn(result, y="uncoded-ber"))) == sorted(labels)
    assert {reading.name for reading in readings(result)} == labels
    assert {(reading.detector, reading.varied["iterations"]) for reading in readings(result)} == used
    table = result.to_pandas()
    assert sorted(zip(table["detector"], table["iterations"], strict=True)) == sorted(2 * [*used])
    assert list(table["link"].str.contains("iterations")) == list(table["iterations"] > 1)


def test_x_and_y_can_be_chosen():
    result = run_sweep(**QUICK, vary="pilots=2,4,8", snr=[10, 20])
    axes = drawn(result, x="pilots", y="nmse")
    first = [point for point in result.points if point.snr_db == 10]
    assert list(axes.lines[0].get_ydata()) == [point.nmse_db for point in first]
    assert legend(axes) == ["snr 10 dB", "snr 20 dB"]
    for wrong, words in (({"y": "goodput"}, "`code`"), ({"x": "doppler"}, "pilots"), ({"y": "fer"}, "ber")):
        with pytest.raises(InputError, match=words):
            drawn(result, **wrong)


def test_stored_sweeps_are_named_after_what_differs(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(presentation, "save_figure", lambda figure, stem: figures.append(figure))
    folders = [tmp_path / name for name in "ab"]
    for folder, n_rx in zip(folders, (2, 4), strict=True):
        run_sweep(**QUICK | {"detectors": "zf"}, n_rx=n_rx, ebn0=[0, 3], out=folder)
    presentation.overlay(folders, tmp_path / "both", column=True, overwrite=False)
    assert legend(figures[-1].axes[0]) == ["ZF, 2 RX", "ZF, 4 RX"]
    presentation.overlay(folders, tmp_path / "both", column=False, overwrite=False, labels=["$x_", "b"])
    figures[-1].draw_without_rendering()
    assert legend(figures[-1].axes[0]) == ["ZF, $x_", "ZF, b"]
    with pytest.raises(InputError, match="one for each"):
        presentation.overlay(folders, tmp_path / "both", column=False, overwrite=False, labels=["a"])
