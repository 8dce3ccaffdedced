"""Reads a network from a scenario, CSV tables and MATPOWER cases, and attaches controllers to it."""
