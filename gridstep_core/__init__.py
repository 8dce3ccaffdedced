"""The engine: block contract, wiring, compiler and the fixed-step loop."""
