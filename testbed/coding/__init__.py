"""Channel coding: the LDPC codes of IEEE 802.11n, and the loop between a detector and their decoder."""
