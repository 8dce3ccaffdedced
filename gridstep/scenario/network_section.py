"""Puts a scenario's network into the run: its plant, its controllers and their messages."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from controller.agents.monitor import GroupMonitor
from gridstep.scenario.draft import Draft
from gridstep.scenario.extensions import Extension
from gridstep.scenario.network.commands import partial_commands, refuse_partial_commands, tunable_warnings
from gridstep.scenario.network.controls import Controls, mark_broken
from gridstep.scenario.network.drivers import dead_source_notes, declare_drivers
from gridstep.scenario.network.extremes import cuts_ac_currents, switch_states, worst_settings
from gridstep.scenario.network.gaps import gap_warnings
from gridstep.scenario.network.protection import protection_warnings, synchroniser_notes
from gridstep.scenario.network.reader import NetworkReader
from gridstep.scenario.network.start import at_first_profile_values
from gridstep.scenario.network.watch import add_watches
from gridstep.scenario.network.written import (
    refuse_absent_inlets,
    run_warnings,
    scheduled_fields,
    stated_fields,
    why_no_waveform,
)
from gridstep_core.errors import located
from gridstep_core.signals import Signal, split_reference
from plant.circuit.fidelity import fidelity_warnings
from plant.circuit.plant import Circuit
from plant.communication.messages import MessageNetwork
from plant.network.model import Network
from plant.network.passive import Bus, Load
from plant.network.units import BRIDGE_COMMANDS, Unit
from plant.nodal.block import NetworkPlant
from plant.powerflow.flow import NoSolution
from plant.powerflow.plant import QuasiStatic

if TYPE_CHECKING:
    from gridstep.scenario.build import Scenario

_WITH_NOTES = NetworkPlant | MessageNetwork | GroupMonitor
# A network has far more signals than anybody reads. The others are recorded when the scenario names them.
_RECORDED = {Bus: ("v",), Load: ("p",), Unit: ("p", "q", "v", "frequency", "soc", "v_dc")}


class NetworkSections(Extension):
    def __init__(self, draft: Draft) -> None:
        super().__init__(draft)
        self._reader = NetworkReader(draft)
        self.network = self._reader.network
        self._controls: Controls | None = None
        self._has_no_start = False
        self._written: list[str] = []  # the fields that the scenario gives or changes, as NAME.FIELD
        self._commanded: set[str] = set()  # those that it drives, in place of a primary controller

    def before_blocks(self) -> None:
        draft, entries = self.draft, self._reader.entries
        for section in ("blocks", "sensors", "controls", "communication"):
            for name, _ in draft.tables(section):
                if name in entries:
                    draft.problems.add(f"{section}.{name}", f"the name is taken by {entries[name].where(name)}.")
        if self.network:
            with draft.problems.at("network"):
                plant = self._add_plant(self.network)
                self._controls = Controls(draft, plant, self._commanded)
        if self._controls and self.network:
            self._controls.add_tables()
            if self._reader.settings.plant == "circuit":
                self._controls.add_primaries()
                refuse_partial_commands(draft, self.network, self._controls.driven)
            return
        if not self._reader.has_all_names:  # every mention of an element would be a false alarm
            draft.problems.raise_any()
        draft.broken |= {name: list(entry.element_class.fields) for name, entry in entries.items()} | {"network": None}
        mark_broken(draft, list(entries))

    def _add_plant(self, network: Network) -> NetworkPlant:
        draft = self.draft
        with located("period"):
            every_steps = draft.whole_steps(self._reader.settings.period or draft.assembly.timebase.step_s)
        plant = (
            Circuit(network, self._reader.settings.substeps)
            if self._reader.settings.plant == "circuit"
            else QuasiStatic(network)
        )
        with at_first_profile_values(draft, network):
            try:
                plant.install(draft.assembly, "network", every_steps)
            finally:
                self._has_no_start = plant.has_no_start
        draft.warnings += network.case.warnings + plant.warnings
        if self._reader.settings.substeps and not plant.has_waveforms:
            draft.warnings.append(
                "network: substeps: this has no effect on the quasi-static plant; shorten its period."
            )
        if "dispatch" in draft.document.tables:
            network.require_no_dc_converters("dispatch")
        stated, scheduled = stated_fields(draft.document, network), scheduled_fields(draft.document, network)
        self._written = list(dict.fromkeys((*stated, *scheduled, *self._reader.sources)))
        self._commanded = {*self._reader.sources, *scheduled} - partial_commands(draft.document, network)
        self._commanded |= {f"{unit.name}.{key}" for unit in network.units for key in unit.given}
        refuse_absent_inlets(draft, network, self._written, plant.has_waveforms)
        if not plant.has_waveforms:
            draft.why_no_signal = partial(why_no_waveform, network)
        draft.unrecorded.add("network.dead_buses")
        for element in network.elements.values():
            kept = next((keys for family, keys in _RECORDED.items() if isinstance(element, family)), ())
            draft.unrecorded |= {f"{element.name}.{key}" for key in element.fields if key not in kept}
        return plant

    def wire(self) -> None:
        if self._controls:
            self._controls.wire()
            add_watches(self.draft, self._controls.attached)
            for target, source in self._reader.sources.items():
                with self.draft.problems.at(target):
                    self.draft.assembly.wire(self.draft.signal(source), self.draft.signal(target))

    def after_wiring(self) -> None:
        messages = self.draft.problems.messages
        if self._has_no_start and len(messages) == 1:  # mistakes come first
            raise NoSolution(f"{self.draft.document.label}: {messages[0]}")

    def finish(self, scenario: Scenario) -> None:
        assembly = scenario.assembly
        plant = assembly.tasks["network"].record.block
        assert isinstance(plant, NetworkPlant)
        scenario.warnings += run_warnings(self.draft, plant.network, self._written, plant.has_waveforms)
        if not isinstance(plant, Circuit):
            return
        declare_drivers(assembly, plant)
        worst, states = worst_settings(assembly, plant.network), switch_states(assembly, plant.network)
        cuts_ac = cuts_ac_currents(assembly, plant.network)
        scenario.warnings += fidelity_warnings(plant.network, plant.dt / plant.substeps, worst, states, cuts_ac)
        scenario.warnings += gap_warnings(assembly, plant.network, scenario.step_count)
        scenario.warnings += protection_warnings(assembly, plant.network)
        scenario.warnings += tunable_warnings(self.draft.document, plant.network)

    def why_not_tunable(self, signal: Signal) -> str | None:
        if signal.block == "network" and signal.field.name in (*BRIDGE_COMMANDS, "i_injected"):
            name = split_reference(signal.name)[0]
            if all(split_reference(track.target.name)[0] != name for track in self.draft.assembly.schedule.tracks):
                return f"the circuit reads {name} only if the scenario says that it changes"
        return None

    def change_warnings(self, signal: Signal) -> list[str]:
        plant, name = self.draft.assembly.tasks["network"].record.block, split_reference(signal.name)[0]
        if not isinstance(plant, NetworkPlant) or name.partition(".")[0] not in plant.network.elements:
            return []
        return run_warnings(self.draft, plant.network, [name], plant.has_waveforms)

    def notes(self) -> list[str]:
        blocks = {name: task.record.block for name, task in self.draft.assembly.tasks.items() if not task.remote}
        watched = {name: block for name, block in blocks.items() if isinstance(block, _WITH_NOTES)}
        notes = [f"{name}: {note}" for name, block in watched.items() for note in block.notes()]
        if isinstance(plant := blocks.get("network"), Circuit):
            notes += dead_source_notes(self.draft.assembly, plant)
        return notes + list(synchroniser_notes(self.draft.assembly))


EXTENSION = NetworkSections
