from pathlib import Path

import numpy as np
import pytest

from gridstep.report import write_report
from gridstep.report.thinning import thin
from gridstep.results.recording import Recording, RecordingWriter
from gridstep.scenario.build import load_scenario
from tests.browser import open_page
from tests.support import cli, run

HOSTILE = "</script><img src=x onerror=\"document.title='hacked'\"> & <b>bold</b>"
TRACES = "[...document.querySelectorAll('.waveform')].map(p => p.data.map(t => [t.name, t.y.length, Math.max(...t.y)]))"
RANGES = "[...document.querySelectorAll('.waveform')].map(p => p.layout.xaxis.range)"


def test_the_page_draws_zooms_and_needs_no_network():
    changes = {
        "run.duration": 3,
        "report.plots": {HOSTILE: ["mmc.i_ac"]},
        "checks.tight": {"kind": "bounds", "signal": "mmc.p", "max": 1},
    }
    result = run("mmc_21level", changes, out="out")
    result.summary["scenario"]["title"] = result.summary["scenario"]["text"] = HOSTILE
    write_report(result, Path("report.html"))
    with open_page("report.html") as page:
        assert page.inner_text("h1") == page.locator("h3").first.inner_text() == HOSTILE
        assert page.title() == f"failed: {HOSTILE}"
        assert page.inner_text("#verdict") == "FAILED Not met: check 'tight'."
        assert "numba" in page.inner_text("#host")
        assert page.locator("#worst tr").count() == 11
        assert "budget, 100 µs" in page.locator("#histogram").text_content()
        assert page.locator(".waveform .ytitle").first.text_content() == "A"
        name, count, highest = page.evaluate(TRACES)[0][1]
        assert (name, highest) == ("mmc.i_ac[1]", result["mmc.i_ac[1]"].max())
        assert count < len(result.t)

        plot = page.locator(".waveform .nsewdrag").first
        plot.scroll_into_view_if_needed()
        box = plot.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 3, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50, steps=3)
        page.mouse.up()
        page.wait_for_function(f"() => {RANGES}.every(range => range[0] > 0.5)")
        assert np.array(page.evaluate(RANGES)) == pytest.approx(
            np.tile([1, 1.5], (len(page.evaluate(RANGES)), 1)), abs=0.02
        )

    cli("report", "out", "--from", "1 s", "--to", "1.1")
    with open_page("out/report-window.html") as page:
        assert page.evaluate(TRACES)[0][0][1] == 1000
    assert "nothing was recorded" in cli("report", "out", "--from", "9", status=2).stderr


def test_thinning_keeps_spikes_and_marks_gaps():
    assembly = load_scenario("mmc_7level").assembly
    writer = RecordingWriter(Path("r"), [assembly.signal("mmc.p"), assembly.signal("mmc.v_cap")], 1.0, 1)
    rows = np.zeros((100_003, 38))
    rows[:, 0] = np.r_[0:50_000, 60_000:110_003]
    rows[[7, 8, 31_234, 100_001, 100_002], 1] = 5, -6, 7, 8, np.nan
    rows[70_000, 30] = -9
    for batch in np.array_split(rows, 37):
        writer.write(batch)
    writer.close()
    thinned = thin(Recording(Path("r")), ["mmc.p", "mmc.v_cap"])
    (power,), (lowest, highest) = thinned.traces.values()
    spikes = abs(power.values) > 0
    assert dict(zip(power.t[spikes], power.values[spikes], strict=True)) == {7: 5, 8: -6, 31_234: 7, 110_001: 8}
    assert power.t[np.isnan(power.values)].tolist() == [49_999]
    assert len(power.t) <= 20_001
    assert (np.diff(power.t) >= 0).all()
    assert (np.nanmin(lowest.values), np.nanmax(highest.values)) == (-9, 0)
