"""References and a monitor's switch in one process, on a link with no I/O, in virtual time."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np

from edge.alarm.monitor import Monitor
from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch, Station
from edge.gnss.time import SECOND
from edge.link.configuration import LinkConfig
from edge.link.replication import Member, Piece
from edge.simulate import Receiver, Scenario, simulate
from edge.solve.settings import Settings
from edge.station.feeds import LinkFeeds, Switch
from edge.station.health import Health
from edge.station.standby import Duty
from tests.support.standby import PLACES_M

SCENARIO = Scenario(duration_s=0)


@cache
def bursts(name, seed, interval_s, minutes, move):
    """Each epoch with the records before it. `move` is a minute, and the metres by which the antenna jumps then."""
    motion = move and (lambda time_s: move[1] if time_s > 60 * move[0] else (0, 0, 0))
    receiver = Receiver(name, PLACES_M[name], motion, interval_s=interval_s)
    made = [[]]
    for record in simulate(replace(SCENARIO, duration_s=60 * minutes, seed=seed), receiver):
        made[-1] += [] if isinstance(record, Station) else [record]
        made += [[]] if isinstance(record, Epoch) else []
    return made[:-1]


def true_m(name):
    return SCENARIO.position_m(Receiver(name, PLACES_M[name]))


class Reference:
    def __init__(self, site, name, channel):
        self.site, self.name, self.channel = site, name, channel
        self.card, self.events, self.sent, self.duty = {}, [], 0, None
        error_m = (1.5, -2.0, 1.0) if channel else (0, 0, 0)  # of a standby's own code solutions
        self.station = Station(tuple(np.add(true_m(name), error_m).tolist()), name=name)

    def start(self):
        log = SimpleNamespace(note=lambda _, text: self.events.append(text), wake=lambda: None)
        self.box = SimpleNamespace(
            config=SimpleNamespace(settings=Settings()),
            stored=SimpleNamespace(values=dict(self.card)),
            writer=SimpleNamespace(set=self.card.__setitem__),
            event_log=log,
            health=Health(),
        )
        member = Member("north", self.name, bytes(32), bytes(31) + b"1", True, self.channel)
        self.duty = Duty(self.box, LinkConfig(None, [], 0, self.site.interval_s), member, self._broadcast)
        self.duty.take([self.station], is_live=True)
        logged = (record for burst in self.site.bursts(self.name)[: self.site.epoch] for record in burst)
        self.duty.take((record for record in logged if not isinstance(record, Epoch)), is_live=False)
        return self

    def stop(self):
        self.duty = None

    @property
    def use(self):
        return self.duty.use

    @property
    def faults(self):
        return self.duty.note_health()

    def _broadcast(self, time_ns, pieces):
        self.sent += 1
        for number, data in enumerate(pieces):
            self.site.carry(self, Piece(time_ns // 10**6, number, data, self.channel))


class Site:
    """With `solves`, the monitor W01 solves what its switch logs."""

    def __init__(self, minutes, seed=0, interval_s=30, moves=None, solves=False):
        self.interval_s, self.epoch, self.references, self.is_linked = interval_s, 0, [], True
        self.is_lost = lambda piece: False
        self.events, self.logged, self.solutions = [], [], []
        self.bursts = lambda name: bursts(name, seed, interval_s, minutes, (moves or {}).get(name))
        self.monitor = Monitor(Settings()) if solves else None
        self._decoder = StreamDecoder(SCENARIO.start_ns)
        self.restart_monitor()

    def restart_monitor(self):
        self._feeds = LinkFeeds(2, self.events.append)
        self._switch = Switch(lambda feed: feed.station.name, self.events.append)

    def add(self, name, channel=None):
        self.references.append(Reference(self, name, len(self.references) if channel is None else channel).start())
        return self.references[-1]

    @property
    def in_use(self):
        return self._switch.in_use.station.name

    def carry(self, sender, piece):
        for each in self.references if self.is_linked else ():
            if each.duty and each is not sender and not self.is_lost(piece):
                each.duty.hear(piece)
        if self.is_linked and not self.is_lost(piece):
            self._feeds.add(piece, self.epoch * self.interval_s)

    def run_until(self, minute):
        while self.epoch * self.interval_s < 60 * minute:
            running, now_s = [each for each in self.references if each.duty], self.epoch * self.interval_s
            for each in running:
                each.duty.take(self.bursts(each.name)[self.epoch], is_live=True)
            for later_s in (0.5, 3):
                for each in running:
                    each.duty.advance(self.is_linked, now_s + later_s)
                self._log(now_s + later_s)
            for record in self.bursts("W01")[self.epoch] if self.monitor else ():
                self.monitor.add_rover(record)
            self.solutions += self.monitor.solve(self.monitor.waiting * self.interval_s > 120) if self.monitor else []
            self.epoch += 1
        return self

    def _log(self, now_s):
        while True:
            has_more = self._feeds.advance(now_s)
            data = self._switch.take(self._feeds.feeds, SCENARIO.start_ns + round(now_s) * SECOND, now_s)
            for record in self._decoder.feed(data):
                self.logged.append(record)
                if self.monitor:
                    self.monitor.add_reference(record)
            if not has_more:
                return

    def described_epochs(self):
        """Each logged epoch's minute, with the station that was stated for it."""
        station = None
        for record in self.logged:
            station = record if isinstance(record, Station) else station
            if isinstance(record, Epoch):
                yield minute_of(record.time_ns), station, record

    def mean_mm(self, start, end):
        fit = [each for each in self.solutions if each.state == "ok" and start <= minute_of(each.time_ns) < end]
        assert fit
        return 1e3 * np.mean([each.displacement_m for each in fit], axis=0)


def minute_of(time_ns):
    return round((time_ns - SCENARIO.start_ns) / SECOND) / 60
