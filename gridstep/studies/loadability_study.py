"""`gridstep study loadability`: the most load that an island carries, by droop settings and by reconfiguration."""

from __future__ import annotations

import fnmatch
import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from controller.dispatch.program import names_of
from controller.planning.load_scan import Scan, scan_load
from controller.planning.loadability import DroopTuner, Tuning
from controller.planning.reconfiguration import loops_of, reconfigure
from gridstep.scenario.validation import Model, Names, Time, in_unit
from gridstep.studies.derived_scenario import SCENARIO_FILE, derived_scenario
from gridstep.studies.findings import Findings, Plot, Table
from gridstep.studies.study import Study
from gridstep_core.errors import Fault, InputError, suggest
from plant.network.element import System
from plant.network.model import Network


class Options(Model):
    at: Time = 0.0
    light_load: Annotated[float, in_unit(""), Field(gt=0, le=100)] = 0.5
    max_shift: Annotated[float, in_unit(""), Field(ge=0, le=5)] = 1.0
    switches: Names = Field(default_factory=list)


def run(study: Study) -> Findings:
    options = study.options(Options)
    network = study.network_at(options.at)
    open_lines = frozenset(row for row, line in enumerate(network.lines) if not line.closed)
    switches = _switches(network, options.switches, open_lines)
    tuner = DroopTuner(network, options.light_load, options.max_shift)
    if not (tuner.is_adjustable or switches):
        raise InputError('there is nothing to adjust: give units control = "droop", or list study.switches.')
    tunings, counter = {"droop": tuner.tune(open_lines)}, itertools.count(1)

    def tune(lines: frozenset[int]) -> Tuning | None:
        study.progress(f"configuration {next(counter)}")
        return tuner.try_tune(lines)

    if switches:
        tunings["reconfigured"] = reconfigure(network, switches, tunings["droop"], tune)
        if meshed := tune(open_lines - switches):
            tunings["meshed"] = meshed
    scans = {"given": scan_load(network, options.light_load)}
    for stage in tunings:
        study.progress(f"confirming the stage '{stage}' with the power flow")
        tunings[stage], scans[stage] = tuner.confirm(tunings[stage])
    # The power flow has the last word, so a stage that it does not bear out is never the answer.
    best = max((stage for stage in scans if stage != "meshed"), key=lambda s: np.nan_to_num(scans[s].load_factor))
    settings = tunings[best].settings if best in tunings else {}
    findings = _describe(network, tunings, scans, best, settings, options.light_load)
    if math.isnan(scans[best].load_factor):
        return findings.fail(
            Fault(f"the power flow passes a limit at light_load with any settings: {scans[best].limit}")
        )
    findings.files[SCENARIO_FILE] = derived_scenario(study, settings, "with the settings for the most load")
    return findings


def _switches(network: Network, patterns: list[str], open_lines: frozenset[int]) -> set[int]:
    lines = {line.name: row for row, line in enumerate(network.lines) if network.system(line) == System.AC}
    switches = set()
    for pattern in patterns:
        if not (matches := {row for name, row in lines.items() if fnmatch.fnmatchcase(name, pattern)}):
            raise InputError(f"study: switches: no AC line is called '{pattern}'. {suggest(pattern, lines)}")
        switches |= matches
    if switches and (loops := loops_of(network, open_lines)):
        raise InputError(f"study: switches: the AC lines must start radial, and they form {loops} loops; open some.")
    if switches and not switches & open_lines:
        raise InputError("study: switches: none of them is open; list the ties too, with closed = false.")
    return switches


def _describe(
    network: Network,
    tunings: dict[str, Tuning],
    scans: dict[str, Scan],
    best: str,
    settings: dict[str, Any],
    light_load: float,
) -> Findings:
    before, after = scans["given"].load_factor, scans[best].load_factor
    values = {"load_factor": after, "given_load_factor": before, "gain": after - before}
    findings = Findings(
        f"With the settings in {SCENARIO_FILE} the power flow carries from {light_load:g} to {after:.4f} times the load"
        + (f"; with those given, up to {before:.4f} times." if math.isfinite(before) else "."),
        values=values | {"stage": best},
        units={"given_load_factor": "", "load_factor": "", "gain": ""},
    )
    if math.isnan(before):
        findings.notes.append(f"The given settings pass a limit even at light_load: {scans['given'].limit}")
    stages: list[Sequence[Any]] = []
    for stage, scan in scans.items():
        tuning = tunings.get(stage)
        opened = [
            line.name for k, line in enumerate(network.lines) if (k in tuning.open_lines if tuning else not line.closed)
        ]
        stages.append([stage, scan.load_factor, tuning and tuning.load_factor, scan.limit.partition(":")[0], opened])
        if tuning and not tuning.is_confirmed(scan):
            findings.notes.append(f"The power flow does not confirm the stage '{stage}'. It is stopped by {scan.limit}")
    changes: list[Sequence[Any]] = []
    for name, value in settings.items():
        element, key = network.elements[name.split(".")[0]], name.split(".")[1]
        changes.append([name, getattr(element, key), value, element.fields[key].unit])
    powers: list[Sequence[Any]] = [
        [unit.name, p, q if network.system(unit) == System.AC else None, math.hypot(p, q) / unit.rating]
        for unit, (p, q) in zip(network.units, scans[best].powers.values(), strict=False)
    ]
    columns = dict.fromkeys(("stage", "load_factor", "optimiser_load_factor", "limit", "open_lines"), "")
    findings.tables += [
        Table("stages", "Load factors, by the power flow and by the optimiser", columns, stages),
        Table("settings", "Settings", dict.fromkeys(("name", "given", "value", "unit"), ""), changes),
        Table("units", "Units at the most load", {"name": "", "p": "W", "q": "var", "loading": "%"}, powers),
    ]
    factors = sorted({factor for scan in scans.values() for factor in scan.curve})
    curves = {
        stage: np.interp(factors, list(s.curve), list(s.curve.values()), right=np.nan)
        for stage, s in scans.items()
        if s.curve
    }
    loadings = {
        stage: [100 * math.hypot(*scan.powers[unit.name]) / unit.rating for unit in network.units]
        for stage, scan in scans.items()
        if scan.powers
    }
    findings.plots.append(Plot("Lowest voltage", "load factor", "pu", factors, curves))
    findings.plots.append(Plot("Units at each stage's most load", "", "% of rating", names_of(network.units), loadings))
    return findings
