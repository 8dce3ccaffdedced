"""Runs a scenario for many values of its fields, in local processes or on a Dask cluster."""
