"""Joins scenarios and links to `firmware_ports`: what `gridstep firmware` does."""
