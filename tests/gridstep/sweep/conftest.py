import os
from pathlib import Path

import pytest

from tests.support import write


@pytest.fixture
def case(in_empty_folder):
    """A user's project that reads files in every way: y = gain × 2 × 5 × the profile, which ends at 3 V.

    A case writes its process id into gates/ as it starts. It then waits while there is a
    file `hold-GAIN`. A gain of 13 crashes the process.
    """
    for folder in ("project/case/parts", "project/data", "gates"):
        Path(folder).mkdir(parents=True)
    write("project/data/a.csv", "t,u\n0,3\n1,3\n")
    write("project/data/b.csv", "t,u\n0,4\n1,4\n")
    write("project/case/factor.txt", "5")
    write("project/case/parts/helper.py", "def doubled(x):\n    return 2.0 * x\n")
    write(
        "project/case/controller.py",
        f"""
        import os, sys, time
        from pathlib import Path
        from gridstep import Block, inlet, outlet, param
        from .parts.helper import doubled

        FACTOR = float(Path(__file__).with_name("factor.txt").read_text())
        GATES = Path({str(Path("gates").resolve())!r})

        class Scale(Block):
            kind = "scale"
            gain: float = param("", "Gain", ge=0)
            u: float = inlet("V", "Input", default=0.0)
            y: float = outlet("V", "Output")

            def setup(self):
                print("from the block")
                if sys.argv[0] == "-c" and os.getpid() != {os.getpid()}:  # in a worker
                    with (GATES / f"ran-{{self.gain:g}}").open("a") as file:
                        print(os.getpid(), os.getppid(), file=file)
                    while (GATES / f"hold-{{self.gain:g}}").exists():
                        time.sleep(0.02)
                    if self.gain == 13:
                        os.kill(os.getpid(), 9)

            def step(self):
                self.y = self.gain * doubled(self.u) * FACTOR
        """,
    )
    return write(
        "project/case/case.toml",
        """
        format = 1
        title = "</script><b>A title"
        run = { step = "1 ms", duration = "1 s" }
        timing = { budget = "1 ns", max_overruns = 0, stop = true }
        blocks.scale = { kind = "scale", file = "controller.py", gain = 1 }
        profiles.input = { signal = "scale.u", column = "u", file = "../data/a.csv" }
        trips.high = { signal = "scale.y", max = "1 kV" }
        checks.low = { kind = "bounds", signal = "scale.y", max = "200 V" }
        """,
    )
