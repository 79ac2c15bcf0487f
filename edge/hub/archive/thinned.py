"""How far a station's rows have been thinned, and what stands in for the solutions that are gone."""

import sqlite3
from typing import Literal

import numpy as np

from edge.hub.archive.station import Archive, read_state, write_state
from edge.store.summaries import WIDTHS_NS, Bins, Summaries, joined, widened

Kind = Literal["epochs", "solutions"]


def thinned_until_ns(connection: sqlite3.Connection, station: int, kind: Kind) -> int:
    """0 if nothing has been."""
    return int(read_state(connection, f"{kind} thinned {station}") or 0)


def set_thinned_until(connection: sqlite3.Connection, station: int, kind: Kind, time_ns: int) -> None:
    write_state(connection, f"{kind} thinned {station}", time_ns)


class WholeSummaries(Summaries):
    """A station's summaries, in which the narrowest stored bins take the place of thinned solutions.

    So a chart of a few old minutes is whole, and a solution that comes late does not shrink its quarter's summary.
    """

    def __init__(self, connection: sqlite3.Connection, station: int) -> None:
        super().__init__(connection, station, self.bins)
        self._archive = Archive(connection, station)
        self._until_ns = thinned_until_ns(connection, station, "solutions")

    def bins(self, start_ns: int, end_ns: int) -> Bins:
        """A bin for each solution, or in thinned times the fuller of the stored bin and of what the rows give."""
        cut_ns = min(max(self._until_ns, start_ns), end_ns)
        recent = self._archive.solution_bins(cut_ns, end_ns)
        if cut_ns == start_ns:
            return recent
        width_ns = WIDTHS_NS[0]
        rows = widened(self._archive.solution_bins(start_ns, cut_ns), width_ns)
        both = joined([rows, self._stored(0, start_ns, cut_ns)])
        both = both[np.lexsort((both["solutions"], both["ok"], both["time_ns"] // width_ns))]
        is_fullest = np.diff(both["time_ns"] // width_ns, append=-1) != 0
        return joined([both[is_fullest], recent])
