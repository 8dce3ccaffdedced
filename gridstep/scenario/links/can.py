"""The `can` link."""

from __future__ import annotations

from typing import Any, Literal

import can
from cantools.database.can import Database
from pydantic import Field

from gridstep.scenario.links.base import BusLink, LinkTable, Rate, Traffic, by_signal
from gridstep.scenario.links.dbc_text import read_dbc_text
from gridstep.scenario.validation import Count, Model, Names, validate
from gridstep_core.errors import Fault, InputError, Problems, located, suggest
from gridstep_core.signals import Signal
from gridstep_core.units import conversion_factor, format_quantity
from hil.bus import Bus, End, host_end
from hil.can import database
from hil.can.bus import CanBus
from hil.can.database import Binding, Carrier, Style
from hil.can.lines import AdapterLine, InterfaceLine
from hil.faults import Line
from hil.ports import Port

_BITRATE = 500_000
_FIRST_ID = {False: 0x100, True: 0x10000}  # some tools take an extended identifier below 0x800 for a standard one
_NO_UNIT = ("", "-")


class CanTable(LinkTable):
    interface: str = "socketcan"
    channel: str | int | None = None
    bitrate: Rate | None = None
    fd: bool = False
    data_bitrate: Rate | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    dbc: str | None = None
    signals: dict[str, Any] = Field(default_factory=dict)
    first_id: Count | None = None
    extended: bool = False
    byte_order: Literal["little", "big"] = "little"
    log: bool = False


class DbcSignal(Model):
    signal: Names
    unit: str | None = None


class CanLink(BusLink[CanTable]):
    table_class = CanTable

    @property
    def names_hardware(self) -> bool:
        return self.table.channel is not None

    def mapped(self) -> list[Signal] | None:
        table, problems = self.table, Problems()
        self.precision = table.precision or ("double" if table.fd else "single")
        if self.precision == "double" and not table.fd and not table.dbc:
            problems.add("precision", "a classic frame cannot hold a double and the tick; set fd = true.")
        if table.interface not in can.VALID_INTERFACES:
            problems.add("interface", f"python-can has no such one. {suggest(table.interface, can.VALID_INTERFACES)}")
        if bool(table.dbc) != bool(table.signals):
            problems.add("signals" if table.dbc else "dbc", "missing; a DBC file and `signals` go together.")
        self._database = Database()
        self._rows: list[tuple[str, DbcSignal]] = []
        if table.dbc:
            with problems.at(f"dbc: {(path := self.draft.document.beside(table.dbc))}"):
                self._database = database.read_database(read_dbc_text(path))
        signals = []
        for name, values in by_signal(table.signals):
            where = f"signals: {name}"
            if row := validate(DbcSignal, values if isinstance(values, dict) else {"signal": values}, where, problems):
                self._rows.append((name, row))
            with problems.at(where):
                signals += [] if name in self.control_names else [self.remote_signal(name)]
        problems.raise_any()
        return signals if table.dbc else None

    def lay_out(self) -> None:
        table, end, problems = self.table, host_end(self.part), Problems()
        carriers: dict[bool, list[Carrier]] = {True: [], False: []}  # by whether the host sends them
        for name, row in self._rows:
            with problems.at(f"signals: {name}"):
                self._bind(end, name, row, carriers)
        problems.raise_any()
        for name in {c.message.name for c in carriers[True]} & {c.message.name for c in carriers[False]}:
            problems.add("signals", f"both ends would send the message {name}; use one for each direction.")
        first_id = _FIRST_ID[table.extended] if table.first_id is None else table.first_id
        style = Style(first_id, table.extended, table.fd, table.byte_order == "big", self.precision == "double")
        if not (table.dbc and self.names_hardware):
            generated = database.generate(end, style, self._database.messages, control_only=bool(table.dbc))
            for is_sent, extra in zip(carriers, generated, strict=True):
                taken = _places(carriers[is_sent])
                for carrier in extra:
                    carrier.bindings = [binding for binding in carrier.bindings if binding.place not in taken]
                carriers[is_sent] += [carrier for carrier in extra if carrier.bindings]
        problems.raise_any()
        # True for what the host sends.
        self.by_direction = {is_sent: database.share_plain_signals(side) for is_sent, side in carriers.items()}
        self.require_all(_places(carriers[True]), _places(carriers[False]), "signals")

    def _bind(self, end: End, name: str, row: DbcSignal, carriers: dict[bool, list[Carrier]]) -> None:
        places = self.places(name)
        if len(places) != len(row.signal):
            raise InputError(f"it has {len(places)} element(s), so it needs a list of as many DBC signals.")
        for (is_sent, place), reference in zip(places, row.signal, strict=True):
            value = (end.sends if is_sent else end.receives)[place]
            message, signal = database.find_signal(self._database, reference)
            message.is_fd = message.is_fd or message.length > 8
            if place in _places(carriers[is_sent]):
                raise InputError(f"{value.name} is mapped twice; remove one.")
            if value.signal is None:
                database.check_control(signal, place)
            unit = (signal.unit or "").strip() if row.unit is None else row.unit
            with located(f'{reference} (if its unit is misspelt, write {{ signal = "...", unit = "{value.unit}" }})'):
                factor = 1.0 if unit in _NO_UNIT else conversion_factor(unit, value.unit)
            database.bind(carriers[is_sent], message, Binding(signal, place, factor))

    @property
    def carriers(self) -> list[Carrier]:
        return [*self.by_direction[True], *self.by_direction[False]]

    def traffic(self) -> Traffic | None:
        table = self.table
        if not (self.names_hardware or table.bitrate) or not self.carriers:
            return None
        bitrate, count = table.bitrate or _BITRATE, len(self.carriers)
        time_s = sum(database.frame_time_s(c.message, bitrate, table.data_bitrate) for c in self.carriers)
        rates = f"{bitrate:,}" + (f" and {table.data_bitrate:,}" if table.data_bitrate else "")
        data_bytes, mean = sum(c.message.length for c in self.carriers), format_quantity(time_s / count, "s")
        return Traffic(
            time_s, f"{data_bytes} bytes at {rates} bit/s, with overhead and stuffing: {count} frames × {mean}"
        )

    def describe_map(self) -> list[str]:
        end = host_end(self.part)
        return [
            f"{'in' if is_sent else 'out'} {(end.sends if is_sent else end.receives)[binding.place].name}: "
            f"0x{carrier.message.frame_id:X} {carrier.message.name}.{binding.signal.name}, "
            f"{binding.signal.length} bits {binding.signal.byte_order.replace('_', '-')}"
            for is_sent, carriers in self.by_direction.items()
            for carrier in carriers
            for binding in carrier.bindings
        ]

    def bus(self, end: End) -> Bus:
        sends, receives = self.by_direction[end.is_host], self.by_direction[not end.is_host]
        label = f"{self.table.interface} channel '{self.table.channel}'"
        return CanBus(end, sends, receives, self._open, label, self.table.data_bitrate is not None)

    def _open(self) -> Line[can.Message]:
        table = self.table
        if self.inherited is not None:
            return AdapterLine(Port(0, "the host"))
        if self.stand_in:
            settings: dict[str, Any] = {"interface": "slcan", "sleep_after_open": 0}
            settings["channel"] = self.stand_in.start_on_terminal()
        else:
            settings = {"interface": table.interface, "channel": table.channel, "bitrate": table.bitrate or _BITRATE}
            settings |= {"fd": True} if any(carrier.message.is_fd for carrier in self.carriers) else {}
            settings |= ({"data_bitrate": table.data_bitrate} if table.data_bitrate else {}) | table.options
        block: Any = self.draft.assembly.tasks[self.name].record.block
        if not (table.log and block.directory):
            return InterfaceLine(settings)
        stem = block.directory / f"link-{self.name}"
        try:
            database.write_dbc(self.carriers, stem.with_suffix(".dbc"))
        except OSError as error:
            raise Fault(f"{stem}.dbc cannot be written ({error.strerror}).") from None
        return InterfaceLine(settings, stem.with_suffix(".log"))


def _places(carriers: list[Carrier]) -> set[int]:
    return {binding.place for carrier in carriers for binding in carrier.bindings}
