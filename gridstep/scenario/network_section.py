"""Puts a scenario's network into the run: its plant, its controllers and their messages."""

from __future__ import annotations

from gridstep.scenario.draft import Draft
from gridstep.scenario.extensions import Extension
from gridstep.scenario.network.controls import Controls, mark_broken
from gridstep.scenario.network.doubts import doubts
from gridstep.scenario.network.reader import NetworkReader
from gridstep.scenario.network.start import at_first_profile_values
from gridstep.scenario.network.watch import add_watches
from gridstep_core.errors import located
from plant.circuit.plant import Circuit
from plant.communication.messages import MessageNetwork
from plant.network.model import Network
from plant.network.passive import Bus, Load
from plant.network.units import Unit
from plant.nodal.block import NetworkPlant
from plant.powerflow.flow import NoSolution
from plant.powerflow.plant import QuasiStatic

# A network has far more signals than anybody reads. The others are recorded when the scenario names them.
_RECORDED = {Bus: ("v",), Load: ("p",), Unit: ("p", "q", "v", "frequency", "soc", "v_dc")}


class NetworkSections(Extension):
    def __init__(self, draft: Draft) -> None:
        super().__init__(draft)
        self._reader = NetworkReader(draft)
        self.network = self._reader.network
        self._controls: Controls | None = None
        self._has_no_start = False

    def before_blocks(self) -> None:
        draft, entries = self.draft, self._reader.entries
        for section in ("blocks", "sensors", "controls", "communication"):
            for name, _ in draft.tables(section):
                if name in entries:
                    draft.problems.add(f"{section}.{name}", f"the name is taken by {entries[name].where(name)}.")
        if self.network:
            with draft.problems.at("network"):
                self._add_plant(self.network)
                self._controls = Controls(draft, self.network)
        if self._controls:
            self._controls.add_tables()
            if self._reader.settings.plant == "circuit":
                self._controls.add_primaries(set(self._reader.sources))
            return
        if not self._reader.has_all_names:  # every mention of an element would be a false alarm
            draft.problems.raise_any()
        draft.broken |= {name: list(entry.element_class.fields) for name, entry in entries.items()} | {"network": None}
        mark_broken(draft, list(entries))

    def _add_plant(self, network: Network) -> None:
        draft = self.draft
        with located("period"):
            every_steps = draft.whole_steps(self._reader.settings.period or draft.assembly.timebase.step_s)
        plant = Circuit(network) if self._reader.settings.plant == "circuit" else QuasiStatic(network)
        with at_first_profile_values(draft, network):
            try:
                plant.install(draft.assembly, "network", every_steps)
            finally:
                self._has_no_start = plant.has_no_start
        draft.warnings += doubts(draft.document, network) + plant.warnings
        draft.unrecorded.add("network.dead_buses")
        for element in network.elements.values():
            kept = next((keys for family, keys in _RECORDED.items() if isinstance(element, family)), ())
            draft.unrecorded |= {f"{element.name}.{key}" for key in element.fields if key not in kept}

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

    def notes(self) -> list[str]:
        blocks = {name: task.record.block for name, task in self.draft.assembly.tasks.items() if not task.remote}
        watched = {name: block for name, block in blocks.items() if isinstance(block, NetworkPlant | MessageNetwork)}
        return [f"{name}: {note}" for name, block in watched.items() for note in block.notes()]


EXTENSION = NetworkSections
