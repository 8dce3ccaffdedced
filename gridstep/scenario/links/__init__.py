"""Reads the `[links]` of a scenario: what all kinds share, and a module for each."""
