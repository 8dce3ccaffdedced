"""The `links` section: moves blocks to devices."""

from __future__ import annotations

import fnmatch
import importlib.metadata
from typing import TYPE_CHECKING, Any

from gridstep.scenario.draft import AlreadyReported, Draft
from gridstep.scenario.extensions import Extension
from gridstep.scenario.links.base import Link
from gridstep.scenario.links.device import choose_device_process
from gridstep.scenario.links.rules import apply_limits, guard_lockstep, read_faults, resolve_rules
from gridstep.scenario.links.signals import DeviceSignals
from gridstep.scenario.validation import validate
from gridstep_core.errors import InputError, located, suggest
from gridstep_core.fields import Role
from gridstep_core.signals import Signal
from hil.faults import FaultPlan
from hil.placement import place_links
from hil.remote import common_period, select_part, select_tasks

if TYPE_CHECKING:
    from gridstep.scenario.blocks import BlockEntry
    from gridstep.scenario.build import Scenario

ENTRY_POINT_GROUP = "gridstep.links"
_SHIPPED = {
    "serial": "links.serial:SerialLink",
    "udp": "links.serial:UdpLink",
    "modbus": "links.modbus:ModbusLink",
    "sunspec": "links.sunspec:SunSpecLink",
    "can": "links.can:CanLink",
}


def link_class(kind: object) -> type[Link[Any]]:
    if isinstance(kind, str) and kind in _SHIPPED:
        entry = importlib.metadata.EntryPoint(kind, f"{__package__}.{_SHIPPED[kind]}", ENTRY_POINT_GROUP)
    else:
        installed = {entry.name: entry for entry in importlib.metadata.entry_points(group=ENTRY_POINT_GROUP)}
        if not isinstance(kind, str) or kind not in installed:
            what = "missing." if kind is None else f"there is no link of kind {kind!r}."
            raise InputError(f"{what} {suggest(str(kind or ''), [*_SHIPPED, *installed])}")
        entry = installed[kind]
    try:
        found = entry.load()
    except Exception as error:
        raise InputError(
            f"'{kind}' could not be loaded from {entry.value} ({error}); reinstall its package."
        ) from error
    if not (isinstance(found, type) and issubclass(found, Link)):
        raise InputError(f"'{kind}' names {entry.value}, which is not a subclass of gridstep.links.BusLink.")
    return found


class Links(Extension):
    def __init__(self, draft: Draft) -> None:
        super().__init__(draft)
        self.links: dict[str, Link[Any]] = {}
        self._names: list[str] = []
        self._read: dict[str, Link[Any]] = {}  # those whose tables are valid
        self._faults: dict[str, FaultPlan | None] = {}
        self._carried: dict[str, list[Signal] | None] = {}

    def before_blocks(self) -> None:
        draft = self.draft
        for name, table in draft.tables("links"):
            self._names.append(name)
            with draft.problems.at(f"links.{name}"):
                if "blocks" not in table:
                    draft.broken.setdefault(name, None)
                with located("kind"):
                    kind = link_class(table.get("kind"))
                if valid := validate(kind.table_class, table, f"links.{name}", draft.problems):
                    link = kind(name, valid, draft)
                    link.others = self._read
                    link.check_table()
                    if valid.blocks is None:
                        self._declare(link)
                    elif valid.period and valid.kind in _SHIPPED:  # another package's kind may have its own
                        raise InputError("period: a link runs as often as its `blocks`; give them the period.")
                    self._read[name] = link

    def _declare(self, link: Link[Any]) -> None:
        every_steps, _ = self.draft.rate_and_delay(link.table.period, 0.0)
        own = DeviceSignals(self.draft, link.name, link.declared(), not link.awaits_client, every_steps)
        link.own_signals = own
        with located("map"):
            own.add_read()
        self.draft.assembly.add(link.name, link.end_class(), every_steps).stands_for = own.tasks
        own.expose()
        del self.draft.broken[link.name]

    def before_wiring(self, entries: list[BlockEntry]) -> None:
        for name, link in self._read.items():
            if link.own_signals:
                with self.draft.problems.at(f"links.{name}: map"):
                    try:
                        link.own_signals.add_sent()
                    except InputError:
                        self.draft.broken[name] = None
                        raise
                    link.blocks = [task.name for task in link.own_signals.tasks]

    def after_wiring(self) -> None:
        draft = self.draft
        draft.broken |= {name: None for name in self._names if name not in draft.assembly.tasks}
        for name, link in self._read.items():
            if link.table.blocks is not None or link.blocks:
                with draft.problems.at(f"links.{name}"):
                    self._add(link)

    def _add(self, link: Link[Any]) -> None:
        draft, assembly, name = self.draft, self.draft.assembly, link.name
        self._faults[name] = read_faults(link)
        with draft.problems.at(f"links.{name}: device"):
            link.device_process = choose_device_process(link)
        if not link.own_signals:
            if any(fnmatch.filter(set(draft.broken) - {name}, pattern) for pattern in link.blocks):
                raise AlreadyReported
            with located("blocks"):
                tasks = select_tasks(assembly, link.blocks)
                for other in assembly.tasks.values():
                    if shared := {task.name for task in tasks} & {task.name for task in other.stands_for}:
                        raise InputError(f"'{min(shared)}' is already behind the link '{other.name}'.")
            draft.broken.pop(name, None)
            assembly.add(name, link.end_class(), common_period(tasks)).stands_for = tasks
        self.links[name] = link
        self._carried[name] = link.mapped()
        if link.table.outputs is not None:
            with located("outputs"):
                if self._carried[name] is not None:
                    raise InputError("the link's own map says what crosses; remove this key.")
                self._carried[name] = [signal for each in link.table.outputs for signal in _outputs(link, each)]

    def finish(self, scenario: Scenario) -> None:
        assembly, problems = self.draft.assembly, self.draft.problems
        named = self._named_in_full(scenario)
        for name, link in self.links.items():
            link.part = select_part(assembly, name, link.blocks, link.precision, self._carried[name], named)
            link.is_real_time = scenario.realtime
        with problems.at("links"):
            place_links(assembly, {name: link.part.tasks for name, link in self.links.items()})
        for name, link in self.links.items():
            with problems.at(f"links.{name}"):
                apply_limits(link)
                link.lay_out()
        order = [task.name for task in assembly.ordered_tasks()]
        problems.raise_any()  # links that share a port need each other's layout
        for name, link in self.links.items():
            with problems.at(f"links.{name}"):
                link.rules = resolve_rules(link, self._faults[name], scenario.step_count, scenario.budget)
                end: Any = assembly.tasks[name].record.block
                end.configure(link.part, link.rules, link.device_process)
                end.why_not_run = guard_lockstep(link, assembly.timebase.time_of(scenario.step_count))
                end.owns_process = link.port_owner is link
                if link.device_process and order.index(link.port_owner.name) > order.index(name):
                    raise InputError(f"it runs before '{link.port_owner.name}', so give this link the emulator.")
                link.attach(end)
                self._hide_what_stays_on_the_device(link, scenario, named)

    def why_not_tunable(self, signal: Signal) -> str | None:
        for name, link in self.links.items():
            if any(task.name == signal.block for task in link.part.tasks):
                sent = [channel.signal for channel in link.part.inputs]
                if not all(any(map(element.overlaps, sent)) for element in signal.elements()):
                    return f"{signal.name} is on the device, and the link '{name}' does not carry it"
        return None

    def _named_in_full(self, scenario: Scenario) -> set[str]:
        """Return the signals that a check, a plot or the recording names without a pattern, less any index."""
        tables = self.draft.document.tables
        lists = [tables.get("record", {}).get("signals"), *tables.get("report", {}).get("plots", {}).values()]
        names = [name for each in lists for name in _as_list(each) if "*" not in name]
        names += [signal.name for check in scenario.checks for signal in check.signals]
        return {name.partition("[")[0] for name in names}

    def _hide_what_stays_on_the_device(self, link: Link[Any], scenario: Scenario, in_full: set[str]) -> None:
        assembly, tables = self.draft.assembly, self.draft.document.tables
        assembly.unseen |= {name for name, signal in assembly.signals.items() if not link.part.shows(signal)}
        unseen = [signal for signal in scenario.recorded if not link.part.shows(signal)]
        for names in scenario.plots.values():  # a pattern does not ask for an added outlet
            signals = [assembly.signal(name) for name in names]
            names[:] = [s.name for s in signals if not s.field.is_added or s.name in in_full or link.part.shows(s)]
        named = [signal.name for check in scenario.checks for signal in check.signals]
        named += [name for names in scenario.plots.values() for name in names]
        named += [name for name in _as_list(tables.get("record", {}).get("signals")) if "*" not in name]
        if lost := [name for name in dict.fromkeys(named) if not link.part.shows(assembly.signal(name))]:
            raise InputError(
                f"a check, a plot or the recording needs {', '.join(lost[:8])}, which the device does not send back; "
                "add it to the link's `outputs` or its map."
            )
        scenario.recorded[:] = [signal for signal in scenario.recorded if signal not in unseen]
        scenario.recorded += [
            signal
            for signal in map(assembly.signal, dict.fromkeys(named))
            if any(map(signal.overlaps, unseen)) and not any(map(signal.overlaps, scenario.recorded))
        ]


def _as_list(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


def _outputs(link: Link[Any], pattern: str) -> list[Signal]:
    """A pattern with * picks outlets; any field can be named in full."""
    if "*" not in pattern:
        return [link.remote_signal(pattern)]
    blocks = {task.name for task in link.draft.assembly.tasks[link.name].stands_for}
    outlets = [s for s in link.draft.assembly.signals.values() if s.block in blocks and s.field.role is Role.OUTLET]
    if not (matches := [s for s in outlets if fnmatch.fnmatchcase(s.name, pattern) and not s.field.is_added]):
        raise InputError(f"no outlet behind this link matches '{pattern}'.")
    return matches


def links_of(scenario: Scenario) -> dict[str, Link[Any]]:
    return next((extension.links for extension in scenario.extensions if isinstance(extension, Links)), {})


def pick_link(scenario: Scenario, name: str | None) -> Link[Any]:
    """The one that is named, or the only one."""
    links = links_of(scenario)
    if name in links or (name is None and len(links) == 1):
        return links[name or next(iter(links))]
    if not links:
        raise InputError(f"{scenario.document.label} has no link; add a [links.NAME] table.")
    raise InputError(f"{scenario.document.label}: name one of its links with --link. {suggest(name or '', links)}")


EXTENSION = Links
