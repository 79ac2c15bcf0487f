"""Made-up epochs, and a plain look at the RINEX that is written from them."""

import warnings
from collections import defaultdict

from edge.formats.rinex.export import write_rinex
from edge.gnss import time
from edge.gnss.records import Epoch, blank_observations
from edge.gnss.signals import parse_satellite

START_NS = time.from_calendar(2025, 3, 3)
USUAL = {"code_m": 21_000_000.125, "phase_cycles": 110_000_000.5, "doppler_hz": -1234.5, "cn0_dbhz": 45.25}


def epoch(seconds, signals=("G05 1C",), **fields):
    """A field is one value for all signals, or a list."""
    rows = blank_observations(len(signals))
    rows["satellite"] = [parse_satellite(signal[:3]) for signal in signals]
    rows["band"] = [int(signal[4]) for signal in signals]
    rows["attribute"] = [ord(signal[5]) for signal in signals]
    for name, values in (USUAL | fields).items():
        rows[name] = values
    return Epoch(START_NS + round(seconds * time.SECOND), rows)


class Written:
    def __init__(self, folder, records, **options):
        self.path = folder / "out.rnx"
        self.summary = write_rinex(records, self.path, None, **options)
        lines = self.path.read_bytes().decode("ascii").split("\n")[:-1]
        end = lines.index(f"{'':60}END OF HEADER       ") + 1
        assert all(len(line) == 80 and line.isprintable() for line in lines[:end])
        self.header, self.body = defaultdict(list), lines[end:]
        for line in lines[:end]:
            self.header[line[60:].rstrip()].append(line[:60].rstrip())

    def seconds(self):
        """Of each RINEX 3 epoch, into the first hour."""
        return [round(60 * int(line[16:18]) + float(line[18:29]), 7) for line in self.body if line.startswith("> 2")]

    def phase_flags(self, satellite="G05"):
        """The loss-of-lock column of the satellite's first RINEX 3 phase, through all epochs."""
        return "".join(line.ljust(40)[33] for line in self.body if line.startswith(satellite))


def load_with_georinex(path, **options):
    import georinex

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own use of xarray
        return georinex.load(path, **options)
