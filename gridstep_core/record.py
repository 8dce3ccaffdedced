"""Sets a block up and moves its values into one aligned NumPy record, which compiled code can reach."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridstep_core import undeclared
from gridstep_core.block import Block
from gridstep_core.compiler.sources import Sources
from gridstep_core.errors import InputError, Problems
from gridstep_core.fields import Field, Role, aliases_of, fit
from gridstep_core.foreign_block import ForeignBlock
from gridstep_core.language.members import Members
from gridstep_core.pool import CACHE_LINE_BYTES, Pool
from gridstep_core.tracebacks import describe_exception

MAX_RECORD_BYTES = 1 << 30
_LONG_ARRAY_BYTES = 512


class Record:
    """The memory of one block. After this, the block's attributes read and write that memory."""

    def __init__(self, block: Block, dt: float, delay: float = 0.0, seed: int = 0, pool: Pool | None = None) -> None:
        self.block = block
        block.dt, block.delay, block.seed = dt, delay, seed
        _size_arrays(block, before_setup=True)
        try:
            block.setup()
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"setup failed: {describe_exception(error)}") from error
        as_setup_left_them = dict(block._values)
        _size_arrays(block, before_setup=False)

        if not isinstance(block, ForeignBlock) and undeclared.may_have_state(block):
            self.sources = Sources(type(block).step, type(block), block)
            undeclared.adopt(self.members, self.sources, as_setup_left_them)
        self._fields = sorted(block.fields.values(), key=_position)
        self.dtype = _lay_out(block, self._fields)
        allocate = block.allocate_record if isinstance(block, ForeignBlock) else (pool or Pool()).allocate
        self.memory = allocate(self.dtype)
        self._array = self.memory.view(self.dtype).reshape(())
        for name, value in block._values.items():
            self._array[name] = value
        block._values = self._array[()]
        if isinstance(block, ForeignBlock):
            block.attach(self)
        elif "members" in vars(self):
            undeclared.link_objects(self.members)

    @cached_property
    def sources(self) -> Sources:
        """All that the step's code depends on."""
        return Sources(type(self.block).step, type(self.block))

    @cached_property
    def members(self) -> Members:
        """The fields, as the front end sees them."""
        return undeclared.declared_members(self.block, self.sources)

    @property
    def refusal(self) -> InputError | None:
        """Why the block's undeclared state has no signals, if its step is outside the language."""
        return self.members.refusal if "members" in vars(self) else None

    @property
    def address(self) -> int:
        return int(self.memory.ctypes.data)

    def view(self, name: str) -> NDArray[Any]:
        """One field as an array on the record's memory; a scalar has shape (). A complex number is two floats."""
        values = self._array[name]
        return values[..., None].view(np.float64) if values.dtype.kind == "c" else values

    @property
    def aliases(self) -> dict[str, tuple[Field, NDArray[Any]]]:
        """More signals on the same memory: the parts of each complex number, and the block's `aliases`."""
        fields, found = self.block.fields, {}
        for name in (name for name, field in fields.items() if field.is_complex and not field.shape):
            for place, part in enumerate(("real", "imag")):
                safe = None if fields[name].safe is None else getattr(fields[name].safe, part)
                found[f"{name}.{part}"] = (
                    replace(fields[name], is_complex=False, safe=safe),
                    self.view(name)[place, ...],
                )
        for alias, (target, unit) in aliases_of(type(self.block)).items():
            if target in fields or target in found:
                field, data = found.get(target) or (fields[target], self.view(target))
                found[alias] = replace(field, role=Role.STATE, unit=field.unit if unit is None else unit), data
        return {name: (replace(field, name=name), data) for name, (field, data) in found.items() if name not in fields}

    @property
    def outlets(self) -> NDArray[np.uint8]:
        """The bytes of all outlets, which lie side by side so that one copy delays them."""
        return self._span([field for field in self._fields if field.role is Role.OUTLET])

    @property
    def watched_fields(self) -> list[Field]:
        """Float outlets and states. A NaN in a state can give finite, wrong outputs, so both are watched."""
        return [f for f in self._fields if f.element is float and f.role in (Role.OUTLET, Role.STATE)]

    @property
    def watched(self) -> NDArray[np.float64]:
        return self._span(self.watched_fields).view(np.float64)

    def _span(self, fields: list[Field]) -> NDArray[np.uint8]:
        if not fields:
            return self.memory[:0]
        first, last = self.view(fields[0].name), self.view(fields[-1].name)
        return self.memory[first.ctypes.data - self.address : last.ctypes.data + last.nbytes - self.address]


def _lay_out(block: Block, fields: list[Field]) -> np.dtype[Any]:
    """Long arrays start on a cache line, because vector loads that straddle two are much slower."""
    formats = [np.dtype((field.dtype, np.shape(block._values[field.name]))) for field in fields]
    offsets, end = [], 0
    for member in formats:
        offsets.append(end + -end % (CACHE_LINE_BYTES if member.itemsize >= _LONG_ARRAY_BYTES else member.alignment))
        end = offsets[-1] + member.itemsize
    names = [field.name for field in fields]
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": end + -end % 8}, align=True)


def _position(field: Field) -> tuple[int, bool]:
    """Roles in order, with the float outlets last of theirs and the float states first, so that they touch."""
    is_float = field.element is float
    return list(Role).index(field.role), is_float if field.role is Role.OUTLET else not is_float


def _size_arrays(block: Block, before_setup: bool) -> None:
    """Give each field its full shape. Before `setup`, skip those whose size `setup` decides."""
    problems = Problems()
    total_bytes = 0
    for name, field in block.fields.items():
        value = block._values[name]
        sizes = [block.fields[size] for size in field.shape if isinstance(size, str)]
        decided_by_setup = any(size.role is not Role.PARAM for size in sizes)
        if before_setup and (decided_by_setup or (None in field.shape and np.ndim(value) == 0)):
            continue
        with problems.at(name):
            shape = _resolve_shape(block, field, value)
            total_bytes += math.prod(shape) * field.dtype.itemsize
            if total_bytes > MAX_RECORD_BYTES:
                raise InputError(f"shape {shape} takes the block past 1 GiB of memory; make it smaller.")
            fitted = fit(value, shape)
            if shape:
                block._values[name] = fitted.astype(field.dtype)
    problems.raise_any()


def _resolve_shape(block: Block, field: Field, value: Any) -> tuple[int, ...]:
    if None in field.shape and np.ndim(value) != len(field.shape):
        raise InputError(f"its size comes from its value, so give it a list of {len(field.shape)} dimension(s).")
    shape = tuple(
        np.shape(value)[axis] if size is None else size if isinstance(size, int) else int(block._values[size])
        for axis, size in enumerate(field.shape)
    )
    if any(size < 0 for size in shape):
        raise InputError(f"its shape {shape} is negative; correct the size.")
    return shape
