"""What the pages, the API and the notifier read of a box or a hub: statuses, charts, the sky and the event log."""

from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from edge.alarm.orders import Order
from edge.errors import PitwallError
from edge.gnss.records import AlarmRecord
from edge.solve.sky import SkyView
from edge.state.blasts import Blast, BlastList
from edge.state.maintenance import MaintenanceRequest
from edge.state.status import StationStatus
from edge.store.summaries import Bins


class NoSuchStationError(PitwallError):
    pass


class Series(NamedTuple):
    """Solutions in bins of one width, of which empty ones are left out. Lengths have a column for east, north and up.

    They are of the displacement in `ok` solutions, and NaN in a bin that has none.
    """

    width_ns: int
    time_ns: NDArray[np.int64]  # the mean of the bin's solutions
    low_mm: NDArray[np.float64]
    mean_mm: NDArray[np.float64]
    high_mm: NDArray[np.float64]
    sigma_mm: NDArray[np.float64]  # the mean of single solutions' sigmas
    solutions: NDArray[np.int64]
    ok: NDArray[np.int64]
    satellites: NDArray[np.float64]  # the mean number used

    @classmethod
    def of(cls, width_ns: int, bins: Bins) -> "Series":
        low, mean, high, sigma = (
            bins[f"{name}_mm"].astype(float).round(2) for name in ("low", "mean", "high", "sigma")
        )
        time_ns, solutions, ok = (bins[name].astype(np.int64) for name in ("time_ns", "solutions", "ok"))
        return cls(width_ns, time_ns, low, mean, high, sigma, solutions, ok, bins["satellites"].astype(float))


class LogEntry(NamedTuple):
    """A line of a station's event log."""

    time_ns: int | None
    source: str  # an event's source, or `alarm` for an alarm record
    text: str  # of an alarm record: its name and change, such as `movement raised`
    evidence: dict[str, Any]

    @classmethod
    def of(cls, record: AlarmRecord, **more: str) -> "LogEntry":
        return cls(record.time_ns, "alarm", f"{record.name} {record.change}", record.evidence | more)


def newest_first(events: list[LogEntry], alarms: list[LogEntry], count: int) -> list[LogEntry]:
    """Merges two lists that have the oldest first. An undated event goes with the next that has a date."""
    dated, time_ns = [], 2**63
    for event in reversed(events):
        time_ns = event.time_ns or time_ns
        dated.append((time_ns, event))
    dated += [(alarm.time_ns or 0, alarm) for alarm in reversed(alarms)]
    return [entry for _, entry in sorted(dated, key=lambda pair: -pair[0])][:count]


class StatusSource(Protocol):
    """A box or a hub, for any thread. Times are GPS nanoseconds, and a span holds its start but not its end."""

    @property
    def kind(self) -> Literal["box", "hub"]: ...

    @property
    def title(self) -> str:
        """The name of the station or the site."""

    def status(self) -> dict[str, Any]:
        """The object that `pitwall status --json` prints."""

    def stations(self) -> list[StationStatus]: ...

    def station(self, name: str) -> StationStatus: ...

    def span(self, name: str) -> tuple[int, int] | None:
        """The times of the first and last solution; at a reference, of the first and last raw data."""

    def series(self, name: str, start_ns: int, end_ns: int, most_bins: int) -> Series:
        """The displacement for a chart, as quick for a year as for an hour."""

    def sky(self, name: str) -> SkyView | None: ...

    def entries(self, name: str, count: int, only_alarms: bool = False) -> list[LogEntry]:
        """The station's events and alarm records, the newest first."""

    def give(self, name: str, order: Order) -> None:
        """Gives an operator's order. It is on disk on return, or else a PitwallError says why not.

        Set `seen_ns` to what the operator had before them: the alarm's `since_utc` for an acknowledgement, and else
        the solution's `time_utc`. Without it, they are taken to have seen the station as it is now.
        """

    def maintain(self, name: str, request: MaintenanceRequest) -> list[str]:
        """Starts or ends maintenance, as surely as `give`. Returns sentences for the operator."""

    def give_blast(self, blast: Blast) -> list[str]:
        """Likewise announces, records or cancels a blast."""

    def blasts(self) -> BlastList: ...
