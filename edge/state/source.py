"""What the pages, the API and the notifier read of a box or a hub: statuses, charts, the sky and the event log."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from edge.alarm.orders import Order
from edge.errors import PitwallError
from edge.gnss.records import AlarmRecord, Solution
from edge.solve.sky import SkyView
from edge.state.alarms import Origin
from edge.state.blasts import Blast, BlastList
from edge.state.maintenance import MaintenanceRequest
from edge.state.site import Site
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

    def rows(self, which: Any) -> "Series":
        return Series(self.width_ns, *(column[which] for column in self[1:]))

    @property
    def good(self) -> "Series":
        """Only the bins that have a displacement."""
        return self.rows(np.isfinite(self.mean_mm).all(axis=1))

    def shifted(self, by_mm: Any) -> "Series":
        return self._replace(low_mm=self.low_mm + by_mm, mean_mm=self.mean_mm + by_mm, high_mm=self.high_mm + by_mm)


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


class Version(NamedTuple):
    """A past range that was solved again."""

    name: str
    start_ns: int
    end_ns: int
    made_ns: int
    who: str
    why: str
    changes: str  # in words


class Office(Protocol):
    """What only a hub keeps."""

    def imported(self, name: str, start_ns: int, end_ns: int) -> Series:
        """An old system's readings, each as a bin. Sigmas are NaN where it gave none."""

    def rainfall(self, start_ns: int, end_ns: int) -> list[tuple[int, float]]:
        """Times, and the millimetres that were recorded at each."""

    def versions(self, name: str) -> list[Version]: ...

    def version_series(self, name: str, version: str, start_ns: int, end_ns: int, most_bins: int) -> Series: ...

    def version_solutions(self, name: str, version: str, start_ns: int, end_ns: int) -> Iterator[Solution]: ...

    def sectors(self) -> dict[str, list[str]]:
        """The stations of each sector of the plan in force."""

    def retired(self) -> list[str]:
        """The stations that are revoked."""

    def report(self, start_ns: int, end_ns: int) -> str:
        """The site's report, as a page."""


class StatusSource(Protocol):
    """A box or a hub, for any thread. Times are GPS nanoseconds, and a span holds its start but not its end."""

    @property
    def kind(self) -> Literal["box", "hub"]: ...

    @property
    def title(self) -> str:
        """The name of the station or the site."""

    @property
    def site(self) -> Site: ...

    @property
    def office(self) -> Office | None: ...

    def status(self) -> dict[str, Any]:
        """The object that `pitwall status --json` prints."""

    def stations(self) -> list[StationStatus]: ...

    def station(self, name: str) -> StationStatus: ...

    def span(self, name: str) -> tuple[int, int] | None:
        """The times of the first and last solution; at a reference, of the first and last raw data."""

    def series(self, name: str, start_ns: int, end_ns: int, most_bins: int) -> Series:
        """The displacement for a chart, as quick for a year as for an hour."""

    def records(self, name: str, start_ns: int, end_ns: int) -> Sequence[tuple[Origin, AlarmRecord]]:
        """Those of its alarms and its datum, in order."""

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
