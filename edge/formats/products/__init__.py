"""Precise orbits, clocks and antenna calibrations, as analysis centres publish them."""
