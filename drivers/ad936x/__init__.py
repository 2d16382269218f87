"""Boards with AD9361 or AD9363 chips, through pyadi-iio."""
