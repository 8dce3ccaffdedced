"""Records from a pool are whole, aligned and apart."""

import itertools

import numpy as np

from gridstep_core.pool import Pool


def test_records_of_any_size_start_on_a_cache_line_and_never_overlap():
    random, pool = np.random.default_rng(0), Pool()
    sizes = random.choice([8, 64, 72, 128, 4096, 5696, 600_000], 200).tolist()
    records = [pool.allocate(np.dtype([("bytes", np.uint8, size)])) for size in sizes]
    assert [len(record) for record in records] == sizes and not any(record.any() for record in records)
    spans = sorted((record.ctypes.data, len(record)) for record in records)
    assert all(start % 64 == 0 for start, _ in spans)
    assert all(start + size <= following for (start, size), (following, _) in itertools.pairwise(spans))
