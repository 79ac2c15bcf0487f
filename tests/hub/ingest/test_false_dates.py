"""When a box's time makes the hub set rows aside. tests/test_series.py has it with real processes."""

from contextlib import closing
from unittest.mock import Mock

import pytest

from edge.formats.compact import encode_solution
from edge.gnss.time import SECOND
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive
from edge.hub.ingest.inbox import ArchiveInbox
from edge.hub.ingest.station import StationSession
from edge.hub.site.register import read_register
from edge.hub.site.setup import add_station
from edge.link.payloads import Health, encode
from edge.link.replication import Latest, Stream
from tests.support.hub import START_NS, Outgoing, make_site, solution_at


@pytest.mark.parametrize(
    ("arrivals", "kept"),
    [
        ([("row", 3600), ("time", 60), ("time", 120)], [0]),
        ([("time", 60), ("row", 3600), ("time", 120)], [0, 3600]),
        ([("time", 60), ("row", 3600), ("time", 120), ("time", 3660)], [0, 3600]),
    ],
    ids=["runs on behind", "overtaken", "caught up"],
)
def test_only_a_time_that_runs_on_after_the_rows_came_overrules_them(tmp_path, arrivals, kept):
    config, box = make_site(tmp_path), Outgoing()
    add_station(config, "W01")
    config.data_dir.mkdir(exist_ok=True)
    with closing(Database(config.data_dir)) as database:
        entry = read_register(config.folder).find("W01")
        session = StationSession(entry, ArchiveInbox(database, entry, None), 120)
        session.link, session.member = Mock(holder_with_twin=lambda _: None), Mock()
        for kind, second in [("row", 0), *arrivals]:
            if kind == "row":
                box.put_solutions([solution_at(second)])
                session.inbox.commit(Stream.SOLUTIONS, box.sent[Stream.SOLUTIONS][-1:])
            else:
                session.take_latest(Latest.SOLUTION, encode_solution(solution_at(second)))
                session.take_latest(Latest.HEALTH, encode(Health(START_NS + second * SECOND, 0.0)))
            with database.transaction() as connection:
                session.store(connection, {})
        with database.transaction() as connection:
            assert list(Archive(connection, entry.id).solutions()) == list(map(solution_at, kept))
