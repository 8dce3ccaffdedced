"""The fixed-step loop. `kernel` and what it calls are compiled; `program` and `runner` drive it."""
