"""The memory of an assembly's records, placed for the CPU's caches."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

CACHE_LINE_BYTES = 64
_PAGE_BYTES = 4096
_MAX_SLAB_BYTES = 1 << 20


class Pool:
    """Places records of one layout side by side, since blocks of one kind mostly run one after another.

    Page boundaries fall at the same fields in every run: a store across one can cost a step 20 %.
    """

    def __init__(self) -> None:
        self._spare: dict[np.dtype[Any], list[NDArray[np.uint8]]] = defaultdict(list)
        self._counts: Counter[np.dtype[Any]] = Counter()

    def allocate(self, dtype: np.dtype[Any]) -> NDArray[np.uint8]:
        """Return zeroed memory for one record, which starts on a cache line."""
        spare, size = self._spare[dtype], dtype.itemsize
        if not spare:
            # With an even number of lines, the busy fields of many records would share a few sets of the cache.
            stride = (-(-size // CACHE_LINE_BYTES) | 1) * CACHE_LINE_BYTES
            count = max(min(self._counts[dtype], _MAX_SLAB_BYTES // stride), 1)
            slab = np.zeros(count * stride + _PAGE_BYTES, np.uint8)
            first = -slab.ctypes.data % _PAGE_BYTES
            spare += [slab[first + k * stride :][:size] for k in reversed(range(count))]
        self._counts[dtype] += 1
        return spare.pop()
