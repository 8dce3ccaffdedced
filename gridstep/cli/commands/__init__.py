"""The commands of `gridstep`."""
