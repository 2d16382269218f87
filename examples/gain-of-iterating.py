"""What four passes through the detector and the decoder gain, for each model of the interfering stream."""

from matplotlib.figure import Figure

from testbed import run_sweep

detectors = {
    "Gaussian": "type2-gauss",
    "Uniform ring": "type2-ring-uniform",
    "Von Mises ring": "type2-ring",
    "MLD": "mld",
}
result = run_sweep(
    modulation="8psk",
    code="ldpc-1944-3/4",
    detectors=detectors,
    ebn0="4:8.5:0.25",
    vary={"iterations": [1, 4]},
    vectors=648_000,  # 2,000 codewords a point
)

axes = Figure(layout="constrained").subplots()
result.plot(axes, y="bler")
axes.set_ylim(1e-3, 1.2)
axes.figure.savefig("iterating.png", dpi=150)
print(result)
