"""Bringing the archive's summaries up to date, away from the process that takes the boxes' records in."""

from pathlib import Path

from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive
from edge.hub.archive.thinned import WholeSummaries
from edge.store.summaries import QUARTER_NS

_QUARTERS_AT_ONCE = 8  # of one station, before the next has its turn


def summarise(data_dir: Path, database: Database) -> bool:
    """Summarise a few stale quarters of each station. False if there was nothing to do."""
    with snapshot(data_dir) as connection:
        stations = [station for (station,) in connection.execute("SELECT DISTINCT station FROM stale")]
    return sum(_summarise_station(data_dir, database, station) for station in stations) > 0


def _summarise_station(data_dir: Path, database: Database, station: int) -> int:
    """Decoding is slow, so it holds no lock. No stale quarter is thinned, so its count shows a change."""
    with snapshot(data_dir) as connection:
        archive = Archive(connection, station)
        last = archive.last_solution()
        starts_ns = archive.summaries.due(last.time_ns if last else 0, _QUARTERS_AT_ONCE)
        spans = [(start_ns, start_ns + QUARTER_NS) for start_ns in starts_ns]
        summaries = WholeSummaries(connection, station)
        quarters = [(span, archive.count_solutions(*span), summaries.bins(*span)) for span in spans]
    for span, count, bins in quarters:
        with database.transaction() as connection:
            archive = Archive(connection, station)
            if archive.count_solutions(*span) == count:
                archive.summaries.store(span[0], bins)
    return len(quarters)
