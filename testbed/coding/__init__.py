"""Channel coding: the LDPC codes of IEEE 802.11n, and packets with a CRC."""
