"""CAN and CAN FD: python-can moves the frames, and cantools codes them by a DBC file."""
