"""A network starts in the steady state of its profiles' first values, so that a run begins without a jolt."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gridstep.scenario.draft import Draft
from gridstep.scenario.profiles import add_profiles
from gridstep_core.assembly import Assembly
from gridstep_core.errors import Problems
from gridstep_core.fields import Role
from gridstep_core.signals import Signal
from plant.network.model import Network


class _SettingsAlone(Draft):
    def changeable(self, reference: str) -> Signal:
        return self.assembly.signal(reference)


@contextmanager
def at_first_profile_values(draft: Draft, network: Network) -> Iterator[None]:
    """A setting that follows another starts with it.

    Afterwards the elements are as written again: controllers are designed for those values.
    """
    trial = _SettingsAlone(draft.document, Assembly(1.0), Problems())  # mistakes are reported when read for the run
    written = {}
    for _, profile in trial.tables("profiles"):
        name, _, key = str(profile.get("signal")).partition(".")
        field = network.elements[name].fields.get(key) if name in network.elements else None
        if field and field.role is Role.INLET and not field.shape:
            written[name, key] = getattr(network.elements[name], key)
            trial.assembly.expose(Signal(f"{name}.{key}", "network", field, np.array(written[name, key], field.dtype)))
    add_profiles(trial)
    for track in trial.assembly.schedule.tracks:
        name, key = track.target.name.split(".")
        setattr(network.elements[name], key, track.target.field.element(track.value_at(0.0)))
    for name, key in (target.split(".") for target in network.sources):
        written.setdefault((name, key), getattr(network.elements[name], key))
    network.follow()
    try:
        yield
    finally:
        for (name, key), value in written.items():
            setattr(network.elements[name], key, value)
