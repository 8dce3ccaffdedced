"""The ring through which samples leave the loop. A row is the step number, then each recorded value."""

from __future__ import annotations

from typing import Any

import numpy as np

from gridstep_core.block import unchecked
from gridstep_core.fields import Floats
from gridstep_core.loop.clock import nap, stop_requested
from gridstep_core.loop.tables import COLUMN, ROWS_READ, ROWS_WRITTEN
from gridstep_core.memory import F64, load_shared, read_number, store_shared, view

_SPARE_ROWS = 1  # kept for the step at which a run faults
_NAP_NS = 200_000


def _free_rows(loop: Any) -> int:
    return int(loop.ring_rows - (loop.shared[ROWS_WRITTEN] - load_shared(loop.shared, ROWS_READ)))


def wait_for_room(loop: Any) -> None:
    while _free_rows(loop) <= _SPARE_ROWS and not stop_requested(loop):
        nap(loop, _NAP_NS)


@unchecked
def push_row(loop: Any, step: int, is_last: bool) -> None:
    if _free_rows(loop) <= _SPARE_ROWS and not is_last:
        loop.dropped_rows += 1
        return
    written = loop.shared[ROWS_WRITTEN]
    row = view(loop.ring + 8 * loop.row_width * (written % loop.ring_rows), loop.row_width, F64)
    row[0] = step
    position = 1
    columns = view(loop.columns, loop.column_count, COLUMN)
    for index in range(len(columns)):
        column = columns[index]
        for element in range(column.count):
            row[position] = read_number(column.address, column.type, element)
            position += 1
    store_shared(loop.shared, ROWS_WRITTEN, written + 1)


def take_rows(loop: Any, ring: Floats, most: int) -> Floats:
    """The reader's side: a copy of the oldest unread rows."""
    read = int(loop.shared[ROWS_READ])
    count = min(load_shared(loop.shared, ROWS_WRITTEN) - read, most)
    rows = ring.take(np.arange(read, read + count) % len(ring), axis=0)
    store_shared(loop.shared, ROWS_READ, read + count)
    return rows
