"""The power flow of AC, DC and hybrid networks, with or without a slack, and the plant that solves it each step."""
