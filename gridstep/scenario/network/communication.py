"""The `communication` section: a graph, and the block that carries one group's messages over it."""

from __future__ import annotations

import dataclasses
import math
from typing import Annotated, Literal

from pydantic import Field

from gridstep.scenario.draft import Draft
from gridstep.scenario.validation import Model, Names, Time, in_unit
from gridstep_core.errors import InputError, Problems, suggest
from gridstep_core.signals import Signal
from plant.communication.graph import Graph, electrical_edges, shaped_edges
from plant.communication.messages import MessageNetwork
from plant.network.model import Network


class CommunicationTable(Model):
    graph: Literal["electrical", "ring", "line", "star", "complete"] | None = None
    edges: list[list[str]] = Field(default_factory=list)
    delay: Time = 0.0
    loss: Annotated[float, in_unit(""), Field(ge=0, le=1)] = 0.0
    absent: Names = Field(default_factory=list)

    def lag_rounds(self, period_s: float) -> int:
        return math.ceil(round(self.delay / period_s, 6))


def read_graph(table: CommunicationTable, network: Network, names: list[str]) -> Graph:
    """The named shape and the listed edges together. With neither, messages follow the lines."""
    numbers, problems = {name: index for index, name in enumerate(names)}, Problems()
    for key, listed in (("edges", [name for edge in table.edges for name in edge]), ("absent", table.absent)):
        for name in listed:
            if name not in numbers:
                problems.add(key, f"'{name}' has no agent on this network. {suggest(name, names)}")
    if any(len(edge) != 2 or edge[0] == edge[1] for edge in table.edges):
        problems.add("edges", 'each joins two different members, as in [["dg1", "dg2"], ["dg2", "dg3"]].')
    problems.raise_any()
    edges: list[tuple[int, ...]] = [tuple(numbers[name] for name in edge) for edge in table.edges]
    shape = table.graph or (None if "edges" in table.model_fields_set else "electrical")
    if shape:
        edges += electrical_edges(network, names) if shape == "electrical" else shaped_edges(shape, len(names))
    graph = Graph(names, edges)
    if len(parts := graph.parts()) > 1:
        apart = ", ".join(names[member] for member in parts[1][:4])
        raise InputError(f"the communication graph is disconnected: no path joins {names[0]} to {apart}. Add an edge.")
    return graph


def add_carrier(
    draft: Draft, name: str, table: CommunicationTable, graph: Graph, agent: type, every_steps: int
) -> None:
    """NAME.MEMBER then says whether a member takes part, and NAME.FIRST_SECOND whether a link is up."""
    inbox, outbox = (agent.fields.get(key) for key in ("inbox", "outbox"))  # type: ignore[attr-defined]
    width = inbox.shape[-1] if inbox and inbox.shape[:1] == ("slots",) and len(inbox.shape) == 2 else None
    if not (isinstance(width, int) and outbox and outbox.shape in (inbox.shape, (width,))):
        raise InputError('an agent needs an `inbox` of shape ("slots", WIDTH), and an `outbox` of that shape or WIDTH.')
    block = MessageNetwork(latency=table.delay, loss=table.loss)
    block.connect(graph, width, addressed=len(outbox.shape) == 2)
    assembly = draft.assembly
    assembly.add(name, block, every_steps)
    switches = {member: assembly.signal(f"{name}.joined[{index}]") for index, member in enumerate(graph.names)}
    for link, ends in enumerate(graph.edges):
        for first, second in (ends, ends[::-1]):
            switches[f"{graph.names[first]}_{graph.names[second]}"] = assembly.signal(f"{name}.link_up[{link}]")
    for alias, signal in switches.items():
        if alias not in block.fields:
            assembly.expose(dataclasses.replace(signal, name=f"{name}.{alias}"))
    for member in table.absent:
        switches[member].data[...] = False
    absent = {graph.names.index(member) for member in table.absent}
    parts = Graph(graph.names, [edge for edge in graph.edges if absent.isdisjoint(edge)]).parts()
    if len(present := [graph.names[part[0]] for part in parts if part[0] not in absent]) > 1:
        draft.warnings.append(
            f"communication.{name}: without its absent members the communication graph is disconnected: "
            f"no path joins {present[0]} to {present[1]}."
        )
    draft.unrecorded |= {f"{name}.received", f"{name}.ages", f"{name}.parts"}


def wire_agent(draft: Draft, carrier: str, member: int, agent: str, online: Signal | None) -> None:
    assembly = draft.assembly
    first_rows = assembly.tasks[carrier].record.block.graph.first_rows  # type: ignore[attr-defined]
    for whole, part in (("sent", "outbox"), ("received", "inbox"), ("ages", "age")):
        signal, end = assembly.signal(f"{carrier}.{whole}"), assembly.signal(f"{agent}.{part}")
        first = member * end.data.size
        if part != "outbox" or end.data.ndim == 2:  # only the slots that have a neighbour
            first = first_rows[member] * end.data[0].size
            end = dataclasses.replace(end, data=end.data[: first_rows[member + 1] - first_rows[member]])
        if not end.data.size:
            continue
        data = signal.data[first : first + end.data.size].reshape(end.shape)
        piece = dataclasses.replace(signal, name=f"{signal.name}[{first}]", data=data)
        assembly.wire(*((end, piece) if whole == "sent" else (piece, end)))
    if online:
        assembly.wire(online, assembly.signal(f"{carrier}.online[{member}]"))
