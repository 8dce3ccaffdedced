"""Optimisers that plan equipment and settings, on the network models of `controller.dispatch`."""
