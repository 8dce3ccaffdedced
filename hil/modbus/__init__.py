"""Modbus TCP and RTU, as client and as server. pymodbus builds and reads the frames."""
