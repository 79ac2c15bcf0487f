"""Bins against plain sums over the stored solutions, on a box and on a hub."""

import random
from collections import defaultdict
from contextlib import closing

import numpy as np
import pytest

from edge.gnss.records import Solution
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND
from edge.hub.archive import summariser
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive
from edge.hub.site.setup import add_station
from edge.hub.source import HubSource
from edge.state.source import Series
from edge.store.database import reading
from edge.store.quota import Quota
from edge.store.rebuild import rebuild
from edge.store.summaries import QUARTER_NS
from edge.store.writer import Writer
from tests.support.hub import START_NS, Outgoing, make_site


def wander(seed, count=1500):
    """Over some days, in bursts, with outages and with solutions that are not fit."""
    dice, time_ns, solutions = random.Random(seed), START_NS, []
    for _ in range(count):
        time_ns += dice.choices([SECOND, 20 * SECOND, 10 * MINUTE, 20 * HOUR], [60, 30, 3, 0.4])[0]
        moved_m, sigma_m = (tuple(dice.randint(least, 9000) / 1e5 for _ in "enu") for least in (-9000, 1))
        placed = Solution(time_ns, "ok", dice.randint(5, 40), (9.0, 8.0, 7.0), sigma_m, moved_m, "none", "fixed")
        unfit = placed._replace(state="settling"), Solution(time_ns, "no-reference")
        solutions.append(dice.choices([placed, *unfit], [8, 1, 1])[0])
    return solutions


def assert_true_to(solutions, series_of):
    dice, times_ns = random.Random(1), sorted(each.time_ns for each in solutions)
    spans = [(0, 2**63, 1), (times_ns[0], times_ns[-1] + 1, 12), (times_ns[0], times_ns[-1], 300)]
    for length_ns in (MINUTE, HOUR, 5 * HOUR, 3 * DAY):
        spans.append((start_ns := dice.choice(times_ns), start_ns + length_ns, dice.choice([7, 200])))
    for start_ns, end_ns, most_bins in spans:
        series, found = series_of(start_ns, end_ns, most_bins), defaultdict(list)
        inside = sorted(each for each in solutions if start_ns <= each.time_ns < end_ns)
        assert (series.solutions.sum(), len(series.time_ns) <= most_bins) == (len(inside), True)
        for place, each in zip(np.repeat(range(len(series.time_ns)), series.solutions), inside, strict=True):
            found[place].append(each)
        for place, members in found.items():
            assert_bin([field[place] for field in series[1:]], members, series.width_ns)


def assert_bin(fields, members, width_ns):
    time_ns, low_mm, mean_mm, high_mm, sigma_mm, _, ok, satellites = fields
    assert members[-1].time_ns - members[0].time_ns < width_ns
    assert abs(time_ns - sum(each.time_ns for each in members) // len(members)) < 1000
    assert satellites == pytest.approx(np.mean([each.satellites for each in members]), abs=1e-3)
    fit = [each for each in members if each.state == "ok"]
    lengths_mm = 1e3 * np.array([(*each.displacement_m, *each.sigma_m) for each in fit] or [[np.nan] * 6])
    moved_mm = lengths_mm[:, :3].round(2)
    assert ok == len(fit)
    assert np.array_equal([low_mm, high_mm], [moved_mm.min(axis=0), moved_mm.max(axis=0)], equal_nan=True)
    assert np.allclose([*mean_mm, *sigma_mm], lengths_mm.mean(axis=0), rtol=0, atol=0.006, equal_nan=True)


def assert_box_is_true(writer):
    with reading(writer.path) as database:
        stored = list(database.solutions())
        assert_true_to(stored, lambda *span: Series.of(*database.summaries.thinned(*span)))
        assert database.summaries.count_from(stored[40].time_ns) == len(stored) - 40
        return len(stored)


def settle(writer):
    while not writer.connection or writer.connection.execute("SELECT count(*) FROM stale").fetchone()[0] > 1:
        writer.commit()
        assert not writer.fault


def test_a_box_is_true_through_holes_that_are_filled_a_rebuild_and_the_quota(tmp_path):
    solutions = wander(1, 2600)
    with closing(Writer(tmp_path)) as writer:
        for batch in (solutions[:700] + solutions[900::2], solutions):
            writer.add_solutions(batch)
            writer.commit()
            assert_box_is_true(writer)  # with most quarters stale
            settle(writer)
            assert_box_is_true(writer)
    rebuild(writer.path)
    with closing(Writer(tmp_path)) as writer:
        settle(writer)
        assert assert_box_is_true(writer) == 2600
        assert Quota(writer, {}, None, None, lambda _: None)._drop_solutions(delivered_only=False)
        assert assert_box_is_true(writer) == 2000
        settle(writer)
        assert_box_is_true(writer)
        (first_page,) = writer.connection.execute("SELECT min(page) FROM summaries WHERE level = 0").fetchone()
        assert first_page == solutions[600].time_ns // QUARTER_NS


def test_a_long_span_reads_only_the_solutions_at_its_ends(tmp_path):
    with closing(Writer(tmp_path)) as writer:
        writer.add_solutions(solutions := wander(2))
        settle(writer)
    with reading(writer.path) as database:
        read, spans_ns = database.solution_bins, []
        database.solution_bins = lambda start, end: spans_ns.append(end - start) or read(start, end)
        database.summaries.thinned(solutions[0].time_ns, solutions[-1].time_ns, 10)
    assert 0 < sum(spans_ns) < QUARTER_NS + MINUTE


@pytest.fixture
def hub(tmp_path):
    config = make_site(tmp_path)
    for name, solutions in (("W01", wander(3)), ("W02", wander(4, 200))):
        add_station(config, name)
        (box := Outgoing()).put_solutions(solutions)
        box.deliver(config, name)
    with closing(Database(config.data_dir)) as database:
        yield config, database


def late_for(solutions):
    found = {"state": "ok", "enu_m": (9.0, 8.0, 7.0), "sigma_m": (0.001,) * 3, "displacement_m": (0.5, -0.5, 0.0)}
    return [each._replace(**found) if each.state == "no-reference" else each for each in solutions]


def add_late(database):
    with database.transaction() as connection:
        Archive(connection, 1).add_late(set(late_for(wander(3))) - set(wander(3)))


def test_a_hub_is_true_before_and_after_it_summarises_and_with_late_solutions(hub):
    config, database = hub
    for solutions in (wander(3), late_for(wander(3))):
        assert_true_to(solutions, lambda *span: HubSource(config).series("W01", *span))
        while summariser.summarise(config.data_dir, database):
            pass
        assert_true_to(solutions, lambda *span: HubSource(config).series("W01", *span))
        add_late(database)
    with snapshot(config.data_dir) as connection:
        assert connection.execute("SELECT station FROM stale").fetchall() == [(1,), (2,)]


def test_solutions_that_arrive_while_their_quarter_is_summarised_are_not_lost(hub, monkeypatch):
    config, database = hub
    transaction = database.transaction

    def interrupted():
        monkeypatch.undo()
        add_late(database)
        return transaction()

    monkeypatch.setattr(database, "transaction", interrupted)
    while summariser.summarise(config.data_dir, database):
        pass
    assert_true_to(late_for(wander(3)), lambda *span: HubSource(config).series("W01", *span))
