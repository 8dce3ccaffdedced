"""The description of a network, which every plant and study shares.

Values are in SI units. An AC voltage is line to line and rms, and an AC power is that of all three phases.
"""
