"""Seeded radial networks with losses, and their central optimum by the branch-flow equations.

`python -m tests.controller.agents.lossy` prints their table in docs/validation/agents.md.
"""

from itertools import islice

import numpy as np

from benchmarks.agents import central, closed_loop
from benchmarks.agents.runs import run_agents

DISTURBANCES = ("light_start", "drift", "unannounced", "wrong_reading", "noise")


def feeder(seed, size, system):
    """Costs are nearly equal, so that losses decide the dispatch. Fed from bus0 alone, it would lose 5 to 12 %."""
    random = np.random.default_rng([7, seed, size])
    demand, volts, price = 10 ** random.uniform(3.5, 7.5), 10 ** random.uniform(2, 4), 10 ** random.uniform(-8, -7)
    parents = [bus - 1 if random.random() < 0.6 else int(random.integers(bus)) for bus in range(1, size)]
    powers = demand * random.dirichlet(np.full(size, 2.0))
    loads = {f"load{bus}": {"bus": f"bus{bus}", "power": p} for bus, p in enumerate(powers.tolist())}
    for load in loads.values():
        load |= {"reactive_power": load["power"] * random.uniform(0, 0.5)} if system == "ac" else {}
        if random.random() < 0.2:
            load |= {"power_min": 0.0, "value_linear": 2 * price, "value_quadratic": 0.5 * price / load["power"]}
    sites = [0, *sorted(random.choice(range(1, size), size // 3 + 1, replace=False).tolist())]
    ratings = demand * np.array([random.uniform(0.7, 1.0), *random.dirichlet(np.full(len(sites) - 1, 3.0))])
    units, flows = {}, powers.copy()
    for bus, rating in zip(sites, ratings.tolist(), strict=True):
        unit = {"bus": f"bus{bus}", "p_min": 0.0, "p_max": rating, "p_set": rating * demand / ratings.sum()}
        unit["cost_linear"] = price * (random.uniform(1, 1.15) if bus else 1.0)
        unit["cost_quadratic"] = price * random.choice([0.0, 0.02, 0.2]) / rating
        units[f"gen{bus}"] = unit | ({} if bus else {"control": "slack"})
        flows[bus] -= unit["p_set"]
    beyond = powers.copy()
    for bus in range(size - 1, 0, -1):
        flows[parents[bus - 1]] += flows[bus]
        beyond[parents[bus - 1]] += beyond[bus]
    ohms = random.uniform(0.2, 1, size)
    ohms *= random.uniform(0.05, 0.12) * demand * volts**2 / (ohms * beyond**2)[1:].sum()
    lines = {}
    for bus, parent in enumerate(parents, 1):
        ends = [f"bus{parent}", f"bus{bus}"][:: random.choice([1, -1])]
        line = {"from": ends[0], "to": ends[1], "resistance": ohms[bus]}
        line |= {"reactance": ohms[bus] * random.uniform(0.3, 1.5)} if system == "ac" else {}
        line |= {"limit": 1.3 * abs(flows[bus]) + 0.03 * demand} if random.random() < 0.3 else {}
        lines[f"line{bus}"] = line
    network = {"plant": "quasi_static", "type": system, "voltage": volts}
    buses = {f"bus{bus}": {"v_min": 0.5 * volts, "v_max": 1.5 * volts} for bus in range(size)}
    return {"network": network, "buses": buses, "lines": lines, "loads": loads, "generators": units}


def _holding(programme, unit, excess, base):
    """Return the reactive power of a unit whose squared voltage leaves its set-point only at a reactive limit."""
    if unit.q_max > 100 * base:
        programme.require(0, excess, 0)
        return programme.variable()
    q = programme.variable(unit.q_min / base, unit.q_max / base)
    above, below = programme.variable(0), programme.variable(0)
    programme.require(0, excess - above + below, 0)
    programme.require(0, above * (q - unit.q_min / base) + below * (unit.q_max / base - q), 1e-7)
    return q


def optimum(network):
    """Return the prices and the least cost. As in the scheme, only active powers are free, and bus0 is the slack's."""
    programme, volts = central.Programme(), network.buses[0].voltage
    base = sum(load.power for load in network.loads)
    units = [programme.variable(unit.p_min / base, unit.p_max / base) for unit in network.units]
    shares = [programme.variable(0 if load.power_min == 0 else 1, 1, 1) for load in network.loads]
    squares = [1, *(programme.variable(0.3, 2, 1) for _ in network.buses[1:])]
    lacking = np.zeros((len(network.buses), 2), object)
    for unit, p in zip(network.units, units, strict=True):
        lacking[unit.bus, 0] -= p
    for load, share in zip(network.loads, shares, strict=True):
        lacking[load.bus] += [share * load.power / base, share * load.reactive_power / base]
    for line in network.lines:
        (start, end), p, q = line.buses, programme.variable(), programme.variable()
        r, x = (part * base / volts**2 for part in (line.resistance, 2 * np.pi * network.frequency * line.inductance))
        current = (p * p + q * q) / squares[start]
        programme.require(0, squares[start] - 2 * (r * p + x * q) + (r * r + x * x) * current - squares[end], 0)
        lacking[start] += [p, q]
        lacking[end] += [r * current - p, x * current - q]
        for sent in (p, r * current - p):
            programme.require(-np.inf, sent, line.limit / base)
    rows = [programme.require(0, lack, 0) for lack in lacking[:, 0]]
    for unit in (unit for unit in network.units if unit.control.name == "VOLTAGE"):
        lacking[unit.bus, 1] -= _holding(programme, unit, squares[unit.bus] - (unit.v_set / volts) ** 2, base)
    for lack in lacking[1:, 1]:
        programme.require(0, lack, 0)
    loads = [share * load.power for load, share in zip(network.loads, shares, strict=True)]
    cost, price = central.net_cost(network, [base * p for p in units], loads), network.units[0].cost_linear
    at = programme.minimise(cost / base / price)
    return programme.multipliers[rows] * price, at(cost)[0]


def loss_share(outcome):
    return outcome["network.loss"] / sum(outcome.of(outcome.network.loads, "{}.p"))


def trial(system, disturbance, seed, size, rounds=8000, **options):
    return run_feeder(feeder(seed, size, system), disturbance, seed, rounds, **options)


def run_feeder(tables, disturbance, seed, rounds, **options):
    system = tables["network"]["type"]
    if disturbance == "noise":
        signals = [f"{name}.p" for name in (*tables["lines"], *tables["generators"])]
        signals += [f"{name}.{key}" for name in tables["lines"] for key in ("loss", "q")[: 1 + (system == "ac")]]
        signals += [f"{name}.q" for name, unit in tables["generators"].items() if unit.get("control") == "voltage"]
        tables["sensors"] = {each.replace(".", "_"): {"signal": each, "relative_noise": 0.005} for each in signals}
    elif disturbance == "reactances":
        factors = np.random.default_rng(seed).choice([0.8, 1.2], len(tables["lines"]))
        options["each"] = closed_loop.wrong_conductances(tables, "nodal_prices", ["reactance"], factors)
    elif disturbance:
        closed_loop.disturb(tables, "nodal_prices", disturbance, rounds, seed)
    outcome = run_agents(tables, "nodal_prices", rounds, plant_every=10, **options)
    verdict = closed_loop.judge(outcome, optimum)
    far_ends = [(outcome[f"{x.name}.loss"] - outcome[f"{x.name}.p"]) / x.limit - 1 for x in outcome.network.lines]
    return outcome, verdict.converged, verdict.cost_error, max(verdict.violation, *far_ends)


if __name__ == "__main__":
    for kind in ("dc", "ac"):
        cases = ((seed, size) for seed in range(30, 60) for size in (5, 8, 12, 18, 25))
        chosen = list(islice((x for x in cases if 0.02 < loss_share(trial(kind, None, *x, 1000)[0]) < 0.08), 10))
        for each in DISTURBANCES:
            _, converged, errors, violations = zip(*(trial(kind, each, *case) for case in chosen), strict=True)
            print(f"| {each} | {kind} | {sum(converged)} | {max(errors):.2%} | {max(violations):.2%} |", flush=True)
