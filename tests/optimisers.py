"""What the tests of dispatch and planning share."""

import copy
from pathlib import Path

import numpy as np

from controller.dispatch.set_points import driven_settings, set_points
from gridstep.scenario.document import Document
from gridstep.scenario.draft import Draft
from gridstep.scenario.network.reader import NetworkReader
from gridstep.studies import run_study
from gridstep.studies.study import Study, load_study
from gridstep_core.assembly import Assembly
from gridstep_core.errors import Problems
from plant.powerflow.flow import PowerFlow
from tests.networks import random_microgrid

PER_MWH = 1 / 3.6e9  # in $/J


def load(source, changes=None, kind=None, **options):
    """`source` is a scenario, a case such as "case9", or a scenario's tables."""
    if isinstance(source, dict):
        document = Document(Path("test.toml"), "", copy.deepcopy(source) | {"study": options})
        draft = Draft(document, Assembly(1.0), Problems())
        network = NetworkReader(draft).network
        draft.problems.raise_any()
        return Study(document, kind, network)
    overrides = (changes or {}) | {f"study.{key}": value for key, value in options.items()}
    scenario, case = (None, source) if str(source).startswith("case") else (source, None)
    return load_study(scenario, overrides, kind, case)


def study(source, changes=None, kind=None, **options):
    """What `--json` would print."""
    return run_study(load(source, changes, kind, **options)).as_json()


def column(table, key):
    return np.array([row[key] for row in table.values()])


def flow_at(plan):
    """The plant's own power flow, at the plan's first set-points."""
    flow, names = PowerFlow(plan.network), driven_settings(plan.network)
    for name, value in zip(names, set_points(plan, names), strict=True):
        flow[name] = value
    return flow.solve()


def priced_microgrid(seed, system):
    tables, random = random_microgrid(seed, system), np.random.default_rng(seed)
    for unit in tables["generators"].values():
        unit |= {
            "cost_linear": random.uniform(30, 60) * PER_MWH,
            "cost_quadratic": random.uniform(1, 3) * 1e-4 * PER_MWH,
        }
    if system == "hybrid":
        tables["converters"]["ic"]["control"] = "power" if seed % 2 else "dc_slack"
    return tables
