"""The binary protocol of docs/protocol.md, on a serial port or on UDP."""
