"""A site on one simulated half-duplex channel, in virtual time, driven by the real radio's own transceivers."""

import heapq
import itertools
import math
import random
from collections import Counter

from edge.link.replication import Latest, Stream
from edge.link.replication.box_end import BoxEnd
from edge.link.replication.hub_end import FrameRouter
from edge.link.replication.radio import BoxTransceiver, HubTransceiver, SlotPlan
from edge.link.replication.streams import radio_pace
from tests.support.replication import GPS_MS, Store, member

INTERVAL_S = 10
REPORTS = [(Latest.VITALS, 15, 30), (Latest.ALARM_LIST, 25, 60), (Latest.TREND, 100, 60)]  # bytes, and seconds between
REPORTS += [(Latest.SKY, 150, 300), (Latest.MORE_SKY, 80, 300)]
RAW_INTERVAL_S = 300
ALARM_BYTES = 250
PIECES = (170, 170, 10)
DRIFT = 50e-6


class Node:
    """Its host clock starts anywhere and runs at the wrong rate."""

    def __init__(self, site):
        self.site = site
        self.is_on_air = True
        self.airtime_s = 0.0
        self._origin_s, self._rate = site.chance.uniform(0, 1e5), 1 + site.chance.uniform(-DRIFT, DRIFT)
        self._turn = 0

    @property
    def now_s(self):
        return self._origin_s + self._rate * self.site.now_s

    def poll(self):
        self._turn += 1
        turn = self._turn
        data, due_s = self.transceiver.poll(self.now_s)
        if data:
            self.site.transmit(self, data)
        late_s = self.site.chance.uniform(0.0002, 0.002)  # a thread wakes late
        self.site.at((due_s - self._origin_s) / self._rate + late_s, lambda: turn == self._turn and self.poll())


class Box(Node):
    def __init__(self, site, who, slot):
        super().__init__(site)
        self.member, self.slot = who, slot
        self.store, self.pieces = Store(), []
        self.has_receiver = True
        self._error_s = site.chance.uniform(-site.clock_error_s, site.clock_error_s)
        self.restart()

    def restart(self):
        self.end = BoxEnd(self.member, [radio_pace(self.site.plan.cycle_s)])
        self.transceiver = BoxTransceiver(self.end, self.site.plan, self.slot, self.site.chance)
        self.sync()

    def sync(self):
        assert not self.end.sync(self.store, self.store)
        self.poll()

    def hear(self, data):
        if self.transceiver.hear(data, self.now_s):
            self.sync()
        while self.end.pieces:
            self.pieces.append(self.end.pieces.popleft().data)

    def epoch(self, second):
        made, time_ms = self.site.chance.randbytes, GPS_MS + 1000 * second
        if self.has_receiver:
            self.end.set_time(time_ms)
            self.transceiver.set_time(round(GPS_MS + 1000 * (self.site.now_s + self._error_s)), self.now_s)
        if self.member.is_reference:
            pieces = [made(size) for size in PIECES]
            self.site.pieces += pieces
            self.end.broadcast(time_ms, pieces, self.now_s)
        else:
            self.end.publish(Latest.SOLUTION, self.store.add(Stream.SOLUTIONS, made(32), time_ms * 10**6).payload)
        if second % 60 == 0:
            self.end.publish(Latest.HEALTH, made(60))
        for topic, size, every_s in REPORTS:
            if second % every_s == 0:
                self.end.publish(topic, made(size))
        if second % RAW_INTERVAL_S == 0:
            self.store.add(Stream.EPOCHS, made(sum(PIECES)), time_ms * 10**6)
        self.end.notify()
        self.sync()

    def alarm(self):
        item = self.store.add(Stream.ALARMS, self.site.chance.randbytes(ALARM_BYTES))
        self.site.raised_s[item.payload] = self.site.now_s
        self.end.notify()
        self.sync()


class Hub(Node):
    def __init__(self, site):
        super().__init__(site)
        self.archive = {box.member: Store() for box in site.boxes}
        for store in self.archive.values():
            store.on_commit = self._note
        self.restart()

    def restart(self):
        self.router = FrameRouter([], {"north": radio_pace(self.site.plan.cycle_s)})
        self.router.set_members(self.archive)
        self.transceiver = HubTransceiver(self.router, self.site.plan, "north")
        self.sync(self.router.ends.values())

    def sync(self, ends):
        for end in ends:
            assert not end.sync(self.archive[end.member], self.archive[end.member])
        self.poll()

    def hear(self, data):
        self.sync([arrival.end for arrival in self.transceiver.hear(data, self.now_s)])

    def _note(self, stream, entries):
        if stream is Stream.ALARMS:
            self.site.arrived_s |= {entry.payload: self.site.now_s for entry in entries}


class Site:
    """Frames that overlap are all lost. Each receiver also loses each other frame by its own chance."""

    def __init__(self, seed, loss=0.2, plan=None, clock_error_s=0.02):
        self.chance, self.loss, self.plan, self.clock_error_s = (
            random.Random(seed),
            loss,
            plan or SlotPlan(),
            clock_error_s,
        )
        self.now_s = 0.0
        self.is_measuring = True
        self.pieces, self.raised_s, self.arrived_s = [], {}, {}
        self.counts, self.longest_frame = Counter(), 0
        self._events, self._order, self._on_air = [], itertools.count(), []
        self.reference = Box(self, member("REF", is_reference=True), 0)
        self.monitors = [Box(self, member(f"W{slot:02}"), slot) for slot in range(1, self.plan.monitors + 1)]
        self.boxes = [self.reference, *self.monitors]
        self.hub = Hub(self)
        self.at(0, lambda: self._epoch(0))

    def at(self, time_s, action):
        heapq.heappush(self._events, (time_s, next(self._order), action))

    def run(self, duration_s):
        end_s = self.now_s + duration_s
        while self._events[0][0] <= end_s:
            self.now_s, _, action = heapq.heappop(self._events)
            action()
        self.now_s = end_s

    def run_until(self, condition, longest_s):
        """How long it took."""
        start_s = self.now_s
        while not condition():
            assert self.now_s - start_s < longest_s, "the condition never came true"
            self.run(INTERVAL_S)
        return self.now_s - start_s

    def raise_alarms(self, count, within_s):
        for _ in range(count):
            self.at(self.now_s + self.chance.uniform(0, within_s), self.chance.choice(self.monitors).alarm)

    def delays_s(self, since_s=0.0, until_s=math.inf):
        raised = ((alarm, time_s) for alarm, time_s in self.raised_s.items() if since_s <= time_s < until_s)
        return sorted(self.arrived_s.get(alarm, math.inf) - time_s for alarm, time_s in raised)

    def backlog(self):
        return sum(
            len(box.store.sent[stream]) - len(self.hub.archive[box.member].received[stream])
            for box in self.boxes
            for stream in Stream
        )

    def finish(self, longest_s=600):
        """Stop measuring; then the hub must come to hold every record once, in order."""
        self.is_measuring = False
        self.run_until(
            lambda: all(box.store.has_reached(self.hub.archive[box.member]) for box in self.boxes), longest_s
        )

    def transmit(self, sender, data):
        airtime_s = 10 * len(data) / self.plan.air_bit_s
        sender.airtime_s += airtime_s
        self.longest_frame = max(self.longest_frame, len(data))
        if sender.is_on_air:
            frame = {"is_garbled": bool(self._on_air)}
            for other in self._on_air:
                other["is_garbled"] = True
            self._on_air.append(frame)
            self.at(self.now_s + airtime_s, lambda: self._land(sender, data, frame))

    def _land(self, sender, data, frame):
        self._on_air = [other for other in self._on_air if other is not frame]
        self.counts.update(frames=1, collisions=frame["is_garbled"])
        for node in (self.hub, *self.boxes):
            if node is not sender and node.is_on_air and self.chance.random() >= self.loss:
                node.hear(data[: len(data) // 2] if frame["is_garbled"] else data)

    def _epoch(self, second):
        for box in self.boxes if self.is_measuring else ():
            box.epoch(second)
        self.at(second + INTERVAL_S + self.chance.uniform(0.1, 0.4), lambda: self._epoch(second + INTERVAL_S))
