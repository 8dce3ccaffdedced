"""Supervisors: slow controllers that agree with their neighbours and move the droop curves."""

KINDS = {"deps": "sharing:Deps", "deic": "sharing:Deic", "frequency_restoration": "restoration:FrequencyRestoration"}
