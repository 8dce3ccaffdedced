"""What a package needs to add a kind of link, under the entry point group `gridstep.links`. See docs/links.md."""

from gridstep.scenario.links.base import BusLink, LinkTable
from hil.bus import Bus, End
from hil.faults import Line

__all__ = ["Bus", "BusLink", "End", "Line", "LinkTable"]
