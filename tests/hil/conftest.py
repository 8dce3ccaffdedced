from pathlib import Path

import pytest

from tests.hil import rigs


@pytest.fixture(scope="session")
def software():
    """The loop without a link."""
    result = rigs.run()
    return {name: result[name] for name in rigs.SIGNALS}


@pytest.fixture
def plugin(in_empty_folder, monkeypatch):
    """Installs tests/hil/plugin_link.py as a package would."""
    folder = Path("site/datagram_link-1.dist-info")
    folder.mkdir(parents=True)
    (folder / "METADATA").write_text("Name: datagram-link\nVersion: 1\n")
    entries = "[gridstep.links]\ndatagram = tests.hil.plugin_link:DatagramLink\nbroken = tests.hil.nowhere:Link\n"
    (folder / "entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend(folder.parent.absolute())
