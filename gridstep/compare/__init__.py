"""Compares two runs: their signals, and the compute time of each block."""
