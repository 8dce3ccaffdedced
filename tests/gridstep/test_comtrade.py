from pathlib import Path

import comtrade
import numpy as np
import pytest

import gridstep
from gridstep.results.export import export
from tests.support import run


def read(path):
    return comtrade.load(str(path), use_double_precision=True, use_numpy_arrays=True)


@pytest.mark.parametrize(("file_format", "year", "bits"), [(None, "2013", 32), ("comtrade1999", "1999", 16)])
def test_another_program_reads_it_back(file_format, year, bits):
    result = run("mmc_21level", {"run.duration": 0.5})
    result.summary["scenario"]["title"] = "Łódź, 5 µs\r\n7"
    assert export(result, file_format, Path("a.b.cfg"), False) == [Path("a.b.cfg"), Path("a.b.dat")]
    record = read("a.b.cfg")
    assert (record.rev_year, record.frequency, record.station_name) == (year, 60, "_odz; 5 us__7")
    assert record.start_timestamp.isoformat() == result.summary["started"][:19]
    np.testing.assert_allclose(record.time, result.t, rtol=1e-12)
    assert len(record.analog) == sum(result[name][0].size for name in result.units)
    for channel, values in zip(record.cfg.analog_channels, record.analog, strict=True):
        original = result[channel.name]
        assert channel.uu == (result.units[channel.name.partition("[")[0]] or "NONE")
        assert np.abs(values - original).max() <= 1.001 * np.ptp(original) / 2**bits
        if channel.name.startswith("mpc.inserted"):
            assert (values == original).all()


def test_a_fault_between_two_samples_keeps_its_time_and_its_missing_value(scenario):
    body = """
        [blocks.v]
        kind = "vector"
        file = "blocks.py"
        u = 4
        [events.zero]
        at = "25 ms"
        set."v.u[1]" = 0
        [record]
        period = "10 ms"
    """
    with pytest.raises(gridstep.Fault) as fault:
        run(scenario(body))
    export(fault.value.result, "comtrade", Path("out"), False)
    record = read("out.cfg")
    np.testing.assert_allclose(record.time, [0, 0.01, 0.02, 0.025])
    np.testing.assert_array_equal(record.analog[:2], [[0.25] * 4, [0.25, 0.25, 0.25, np.nan]])


def test_neither_file_is_replaced_unasked():
    result = run("mmc_21level", {"run.duration": 0.05})
    Path("out.dat").write_text("mine")
    with pytest.raises(gridstep.InputError, match=r"out\.dat already exists"):
        export(result, "comtrade", Path("out.cfg"), False)
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
    export(result, "comtrade", Path("out.cfg"), True)
    assert read("out.cfg").total_samples == 500
