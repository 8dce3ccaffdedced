"""`python -m benchmarks.agents_on_random_networks [SCHEME ...]` prints the table in docs/validation/agents.md."""

import statistics
import sys

from tests.controller.agents import trials

SIZES = (5, 8, 12, 18, 25, 35, 50)
ROUNDS = {"balance": 600, "flow": 12_000, "pairwise": 2000, "hierarchy": 3000, "equal": 2000, "revenue": 6000}
ROUNDS |= {"prices": 2000, "dc_opf": 8000}
PATIENCE = 6  # a run that has not converged is repeated, this many times as long


def row(scheme, seeds, rough):
    counts, errors, missed = [], [], []
    for seed in seeds:
        for size in SIZES:
            for rounds in (ROUNDS[scheme], ROUNDS[scheme] * PATIENCE):
                outcome, error = getattr(trials, scheme)(seed, size, rounds * (4 if rough else 1), rough=rough)
                if count := outcome.rounds_to_converge():
                    counts.append(count)
                    errors.append(error)
                    break
            else:
                missed.append((seed, size))
    cells = f"{len(counts)} of {len(counts) + len(missed)}", f"{statistics.median(counts):.0f}", max(counts)
    return f"| {scheme} | {seeds} | {rough} | {' | '.join(map(str, cells))} | {max(errors):.0e} | {missed or ''}"


if __name__ == "__main__":
    print("| scheme | seeds | rough | converged | median rounds | most rounds | largest error |")
    for name in sys.argv[1:] or ROUNDS:
        for seeds, rough in (((0, 1, 2, 3), False), ((4, 5), True), ((20, 21), False)):
            print(row(name, seeds, rough), flush=True)
