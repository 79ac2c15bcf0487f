"""How long a chart's data takes, of a year at 1 Hz on a box and on a hub: python -m tests.campaign.year

Every quarter of an hour goes through the real summaries. Only the last two days also keep their single solutions,
which is all that the spans here read; 31 million rows would deepen that table's tree by one or two pages.
"""

import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from edge.gnss.time import DAY, HOUR, SECOND
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive
from edge.hub.archive.summariser import summarise
from edge.hub.site.setup import add_station
from edge.hub.source import HubSource
from edge.station.source import BoxSource
from edge.store.database import Reader
from edge.store.summaries import QUARTER_NS, single_bins
from edge.store.writer import Writer
from tests.support.box import Box
from tests.support.hub import START_NS, Outgoing, make_site, solution_at

END_NS = START_NS + 365 * DAY  # so the newest quarter is full and stale, which is the worst
KEPT_NS = END_NS - 2 * DAY
PEAK_NS, PEAK_MM = START_NS + 100 * DAY, 77.7
SPANS = {"a year": 366 * DAY, "a month": 30 * DAY, "ten days": 10 * DAY, "a day": DAY, "an hour": HOUR}
BINS, LIMIT_S = 1000, 0.3


def summarise_the_past(summaries):
    columns = np.tile([1.0, 12, 0, 0, 0, 1, 1, 2], (900, 1))
    columns[:, 2:5] = np.random.default_rng(1).normal(size=(900, 3))
    bins = single_bins(np.zeros(900), columns)
    for start_ns in range(START_NS, KEPT_NS, QUARTER_NS):
        bins["time_ns"] = start_ns + SECOND * np.arange(900)
        bins["high_mm"][0, 0] = PEAK_MM if start_ns == PEAK_NS else 0
        summaries.store(start_ns, bins)


def make_box(folder, solutions):
    box = Box(folder / "W01", str(folder / "receiver"), str(folder / "radio"))
    box.data_dir.mkdir()
    with closing(Writer(box.data_dir)) as writer:
        for at in range(0, len(solutions), 900):
            writer.add_solutions(solutions[at : at + 900])
            writer.commit()
        with writer.connection:
            summarise_the_past(Reader(writer.connection).summaries)
    return BoxSource(box.config)


def make_hub(folder, solutions):
    config, box = make_site(folder / "site"), Outgoing()
    add_station(config, "W01")
    box.put_solutions(solutions)
    began_s = time.process_time()
    box.deliver(config, "W01")
    taken_s = time.process_time()
    with closing(Database(config.data_dir)) as database:
        while summarise(config.data_dir, database):
            pass
        costs_us = 1e6 * np.diff([began_s, taken_s, time.process_time()]) / len(solutions)
        print("hub: a solution costs {:.0f} µs to take in and {:.0f} µs to summarise".format(*costs_us))
        with database.transaction() as connection:
            summarise_the_past(Archive(connection, 1).summaries)
            (size,) = connection.execute("SELECT sum(length(bins)) FROM summaries").fetchone()
    print(f"a year's summaries hold {size / 1e6:.0f} MB")
    return HubSource(config)


def seconds(source, span_ns):
    began_s = time.process_time()
    series = source.series("W01", END_NS - span_ns, END_NS, BINS)
    taken_s = time.process_time() - began_s
    assert series.solutions.sum() == min(span_ns, END_NS - START_NS) // SECOND
    assert (series.high_mm.max() == PEAK_MM) == (END_NS - span_ns <= PEAK_NS)
    return taken_s


def main():
    solutions = [solution_at(second) for second in range((KEPT_NS - START_NS) // SECOND, (END_NS - START_NS) // SECOND)]
    slowest_s = 0
    with tempfile.TemporaryDirectory(prefix="pitwall-year-") as folder:
        for make in (make_box, make_hub):
            source = make(Path(folder), solutions)
            times_s = {name: seconds(source, span_ns) for name, span_ns in SPANS.items()}
            print(f"{source.kind}:", ", ".join(f"{name} {1e3 * each:.0f} ms" for name, each in times_s.items()))
            slowest_s = max(slowest_s, *times_s.values())
    sys.exit(slowest_s > LIMIT_S)


if __name__ == "__main__":
    main()
