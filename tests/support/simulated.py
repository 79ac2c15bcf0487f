"""Simulated records as arrays."""

import numpy as np

from edge.gnss.records import Epoch, signal_keys
from edge.gnss.signals import LIGHT_M_S, frequency_hz
from edge.simulate import simulate


def epochs_of(records):
    return [record for record in records if isinstance(record, Epoch)]


class Table:
    """Each field by epoch and signal, NaN where the signal is not tracked. `phase_m` is the phase in metres."""

    def __init__(self, scenario, receiver):
        epochs = epochs_of(simulate(scenario, receiver))
        rows = np.concatenate([epoch.observations for epoch in epochs])
        _, first, column = np.unique(signal_keys(rows), return_index=True, return_inverse=True)
        line = np.repeat(np.arange(len(epochs)), [len(epoch.observations) for epoch in epochs])
        self.times_ns = np.array([epoch.time_ns for epoch in epochs])
        self.satellite, self.band = rows["satellite"][first], rows["band"][first]
        self.wavelength_m = LIGHT_M_S / np.array(list(map(frequency_hz, self.satellite, self.band)))
        for field in ("code_m", "phase_cycles", "doppler_hz", "cn0_dbhz", "lock_s", "flags"):
            values = np.full((len(epochs), len(first)), np.nan)
            values[line, column] = rows[field]
            setattr(self, field, values)
        self.phase_m = self.phase_cycles * self.wavelength_m
