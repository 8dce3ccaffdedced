"""What the power flow and the circuit share: a network as tables in memory, its islands, and a sparse solver.

Their kernels find the tables by address, so each is compiled once for all networks.
"""
