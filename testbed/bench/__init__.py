"""Opening radios, their gains and calibration, and the simulated and virtual benches."""
