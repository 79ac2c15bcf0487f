"""Byte streams to and from other equipment: serial ports, TCP and NTRIP."""
