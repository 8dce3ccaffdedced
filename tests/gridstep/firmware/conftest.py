import json
import sys
import warnings
from pathlib import Path

import pytest

from gridstep.cli.app import run_app


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `gridstep` in this process. Returns what it printed, or the object for --json."""

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["gridstep", *map(str, arguments)])
        with pytest.raises(SystemExit) as leaving, warnings.catch_warnings():
            run_app()
        out, err = capsys.readouterr()
        assert leaving.value.code == status, out + err
        return json.loads(out) if "--json" in arguments else out + err

    return run


@pytest.fixture
def edit_pi(command):
    """Writes the files of `gridstep new pi`. The result replaces text in the block's."""
    command("new", "pi")

    def edit(old, new):
        text = Path("pi.py").read_text(encoding="utf-8")
        assert old in text
        Path("pi.py").write_text(text.replace(old, new), encoding="utf-8")
        return text[: text.index(old)].count("\n") + 1

    return edit
