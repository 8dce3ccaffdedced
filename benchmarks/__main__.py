"""`python -m benchmarks [NAME ...]` runs `figures()` of each benchmarks/bench_NAME.py. A miss exits with 1."""

import importlib
import sys
from pathlib import Path

known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    all_met = True
    for name in sys.argv[1:] or known:
        print(f"\n{name}", flush=True)
        for figure in importlib.import_module(f"benchmarks.bench_{name}").figures():
            print(figure, flush=True)
            all_met &= figure.met
    sys.exit(0 if all_met else 1)
