"""A reference on the link: whether it broadcasts or stands by, and what position it states."""

import json
import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from edge.formats.compact import LiveEncoder
from edge.formats.compact.epochs import Thinner
from edge.formats.shapes import read_json, shaped
from edge.gnss.coordinates import vector
from edge.gnss.records import Epoch, Record, Station, stated_tie_m
from edge.gnss.time import MINUTE, SECOND
from edge.link.configuration import LinkConfig
from edge.link.references import ReferenceOrders, ReferenceUse
from edge.link.replication import MAX_PIECES, Member, Piece
from edge.station.feeds import (
    STEADY_NS,
    UNTIED,
    Feed,
    LinkFeeds,
    Rank,
    Readiness,
    is_usable,
    note_set,
)
from edge.station.role import Box
from edge.station.tie import MOST_WAITING, Tie, TieSolver, antenna_of

VERSION = 1  # of the stored duty and tie
ALONE_NS = 3 * MINUTE  # with no other reference heard, in which one can start, or find a hub that has restarted
TIE_NS = 30 * MINUTE  # thrice what a first tie takes
_ALONE_S = 5.0  # of the host's time, as GRACE_S
_OVERLAP_NS = 2 * STEADY_NS  # so that the monitors have changed over before it falls silent
_STAGGER_NS = 10 * SECOND  # between the standbys, which would else all begin at once
_LONGEST_STAGGER_NS = MINUTE
_BACKLOG_S = 240.0  # of the host's time: the longest that it waits before it takes over
_RADIO_BACKLOG = 4  # epochs: more would hold up the live ones
_STORED_STEP_M = 5e-4


class Stored(NamedTuple):
    """What a reference keeps on its card."""

    is_on_air: bool
    tie: Tie = Tie()
    orders: ReferenceOrders = ReferenceOrders()
    has_stayed: bool = False  # an operator has said so, of a tie that changed
    stated: Tie | None = None  # as it was when the broadcast began


def read_stored(text: str | None, channel: int) -> Stored:
    """One that cannot be read costs the time to learn the tie again."""
    try:
        fields = read_json(text or "")
        if (fields["version"], fields["channel"]) == (VERSION, channel):
            stored: Stored = shaped(fields["duty"], Stored)
            return stored
    except (ValueError, KeyError, TypeError):
        pass
    return Stored(is_on_air=not channel)


class Duty:
    """Broadcasts this reference's epochs unless a better one is heard, and ties it to any other that is.

    No hub decides: each reference goes by what it hears. `hear` may be called from any thread.
    """

    def __init__(
        self, box: Box, config: LinkConfig, member: Member, broadcast: Callable[[int, list[bytes]], None]
    ) -> None:
        self._box, self._config, self._channel, self._broadcast = box, config, member.channel, broadcast
        self._saved = stored = read_stored(box.stored.values.get("duty"), member.channel)
        self._is_on_air, self._tie, self._orders, self._has_stayed, self._stated_tie = stored
        self._pieces: deque[Piece] = deque(maxlen=MAX_PIECES * MOST_WAITING)
        self._others = LinkFeeds(config.hold_s, self._note)
        self._partner: Feed | None = None
        self._hears_another = False
        self._solver: TieSolver | None = None
        self._station = Station()
        self._sets: dict[tuple[int, str], Record] = {}
        self._thinner = Thinner(config.live_interval_s * SECOND)
        self._epochs: deque[tuple[float, Epoch]] = deque(maxlen=MOST_WAITING)  # of this run, with when each came
        self._now_s = 0.0  # as last told
        self._live = LiveEncoder(config.live_interval_s)
        self._is_checked = False  # since it started, or its receiver came back
        self._time_ns = self._began_ns = 0  # of its latest usable epoch, and of the first of that run
        self._learnt_ns = 0  # when it last solved its tie, or had no other reference to solve it from
        self._listening: tuple[int, float] | None = None  # since when it could have heard another

    @property
    def use(self) -> ReferenceUse:
        stated, other = self._stated(), self._partner
        sigma_m = stated_tie_m(stated)
        use = ReferenceUse(
            marker_m=None if stated.firmware == UNTIED else stated.marker_m,
            sigma_mm=sigma_m and vector([round(1e3 * each, 1) for each in sigma_m]),
            moved_mm=None if self._has_stayed else self._tie.moved_mm,
        )
        is_checking = self._is_on_air and self._rank.readiness is Readiness.CHECKING
        if self._is_on_air and not (is_checking or (other and other.rank > self._rank)):
            return use._replace(name=self._station.name, duty="in-use")
        return use._replace(name=other.station.name if other else "", duty="checking" if is_checking else "standby")

    def note_health(self) -> list[str]:
        """Bring the box's record of its duty up to date, and return what is wrong."""
        self._box.health.reference_use = use = self.use
        faults = []
        if use.moved_mm:
            faults.append("the tie has changed: either this reference or the other has moved")
        if not use.marker_m and use.duty == "in-use" and self._channel:
            faults.append("this standby has taken over with no tie")
        elif use.duty == "standby" and self._epochs and self._epochs[-1][1].time_ns - self._learnt_ns > TIE_NS:
            lack = "no tie of the last half hour" if use.marker_m else "no tie"
            faults += [f"this standby has {lack}, so it may be unable to take over"] if self._learnt_ns else []
        return faults

    def hear(self, piece: Piece) -> None:
        self._pieces.append(piece)
        self._box.event_log.wake()

    def take(self, records: Iterable[Record], is_live: bool) -> None:
        """Its own receiver's records. A replay only teaches."""
        for record in records:
            note_set(self._sets, record)
            if isinstance(record, Station):
                self._station = record._replace(receiver="", firmware="")
                self._define_frame()
            elif not isinstance(record, Epoch):
                self._pass_on(record)
            elif (epoch := self._thinner.thin(record)) and is_live:
                self._note_time(epoch)
                self._epochs.append((self._now_s, epoch))
                self._pass_on(epoch)

    def order(self, orders: ReferenceOrders) -> None:
        if orders.retied > self._orders.retied:
            self._note("the tie is accepted as it now is, by order")
            origin_m = None if self._tie.held_m and not self._has_stayed else self._tie.origin_m
            self._tie = self._tie._replace(origin_m=origin_m, held_m=None, datum=None, site=None)
            self._solver, self._has_stayed = None, False
        if orders.preferred > self._orders.preferred:
            self._note("this reference is now preferred, by order")
            self._has_stayed = orders.other_moved and bool(self._tie.held_m)
        if orders.retied > self._orders.retied or orders.preferred > self._orders.preferred:
            preferred, retied = max(orders.preferred, self._orders.preferred), max(orders.retied, self._orders.retied)
            self._orders = ReferenceOrders(preferred, orders.other_moved, retied)
            self._save()

    def advance(self, can_hear: bool, now_s: float) -> None:
        """`can_hear` says that the box has a radio, or a link to the hub."""
        self._now_s = now_s
        if not (can_hear and self._time_ns):
            self._listening = None
        elif not self._listening:
            self._listening = self._time_ns, now_s
        while self._pieces:
            self._others.add(self._pieces.popleft(), now_s)
        while self._time_ns and self._others.advance(now_s):
            self._learn(now_s)
        if self._time_ns:
            self._learn(now_s)
            self._decide(now_s)
            self._save()

    @property
    def _rank(self) -> Rank:
        if self._hears_another and not self._is_checked:
            readiness = Readiness.CHECKING
        elif self._stated().firmware == UNTIED:
            readiness = Readiness.UNTIED
        else:
            readiness = Readiness.READY if self._is_checked else Readiness.STARTING
        return Rank(readiness, self._orders.preferred, -self._channel)

    def _stated(self) -> Station:
        station = (self._stated_tie or self._tie).stated(self._station, self._has_stayed)
        return station._replace(firmware="") if not (self._channel or station.marker_m) else station

    def _note_time(self, epoch: Epoch) -> None:
        if not is_usable(epoch):
            return
        if not 0 <= epoch.time_ns - self._time_ns <= ALONE_NS:
            self._began_ns, self._is_checked, self._listening, self._solver = epoch.time_ns, False, None, None
            self._learnt_ns = epoch.time_ns
        self._time_ns = epoch.time_ns

    def _define_frame(self) -> None:
        """The site's first reference states its own position, unless it finds a standby in use before it has one."""
        tie, own_m = self._tie, antenna_of(self._station)
        is_first = not (self._channel or tie.antenna_m or self._partner)
        if own_m and own_m != tie.origin_m and (tie.origin_m or is_first):
            self._tie, self._stated_tie, self._solver = Tie(origin_m=own_m), None, None

    def _pass_on(self, record: Record) -> None:
        if self._solver:
            self._solver.add_own(record)
        if self._is_on_air:
            self._send(record)

    def _send(self, record: Record) -> None:
        if isinstance(record, Epoch):
            self._live.add(self._stated()._replace(receiver=self._rank.remark))
        if (pieces := self._live.add(record)) and isinstance(record, Epoch):
            self._broadcast(record.time_ns, pieces[:MAX_PIECES])

    def _heard(self, now_s: float, extra_ns: int = 0) -> list[Feed]:
        timely = (each for each in self._others.feeds if each.is_described and each.is_timely(self._time_ns))
        return [each for each in timely if not each.is_silent(self._time_ns, now_s, extra_ns)]

    def _learn(self, now_s: float) -> None:
        """From the best other reference whose position counts.

        The first does not tie itself to a standby that has no tie. It waits for that one to tie itself and say so, as
        some monitors may know only the standby, and others only the first.
        """
        doubted = {Readiness.UNTIED} if self._tie.origin_m else set()
        doubted |= {Readiness.CHECKING} if self._is_checked and self._tie.is_placed else set()
        heard = [each for each in self._heard(now_s) if each.station.marker_m]
        counted = (each for each in heard if each.rank.readiness not in doubted)
        self._partner = partner = max(counted, key=lambda feed: feed.rank, default=None)
        self._hears_another = bool(heard)
        if not partner:
            self._learnt_ns = self._time_ns
            if self._solver:  # or its own epochs would wait for ever
                self._solver.solve()
                self._take_tie(self._solver.tie)
            return
        solver, self._solver = self._solver, None  # so that one which fails is made anew
        if is_new := not (solver and solver.follows(partner.channel or 0, partner.station)):
            solver = TieSolver(self._tie, self._box.config.settings, partner.channel or 0, partner.station)
            for record in (self._station, *self._sets.values(), *(epoch for _, epoch in self._epochs)):
                solver.add_own(record)
        assert solver
        for record in partner.take(with_all_sets=is_new):
            solver.add_partner(record)
        solver.solve()
        self._solver = solver
        self._learnt_ns = max(self._learnt_ns, solver.solved_ns)
        self._take_tie(solver.tie)
        is_followed = partner.run_ns >= _OVERLAP_NS  # the monitors have had the time to take in what it now states
        if solver.solved_ns and is_followed and not self._is_checked:
            self._is_checked, self._stated_tie = True, self._stated_tie and self._tie

    def _take_tie(self, tie: Tie) -> None:
        name = self._partner.station.name if self._partner else ""
        if tie.antenna_m and not self._tie.antenna_m:
            self._stated_tie = self._stated_tie and tie
            self._note(f"it is tied to {name}")
        if tie.held_m and not self._tie.held_m:
            self._note(f"its tie to {name} has changed by {tie.moved_mm} mm")
        self._tie, self._has_stayed = tie, self._has_stayed and bool(tie.held_m)

    def _decide(self, now_s: float) -> None:
        stagger_ns = min(max(self._channel - 1, 0) * _STAGGER_NS, _LONGEST_STAGGER_NS)
        heard, is_alone = self._heard(now_s, stagger_ns), self._is_alone(now_s)
        is_placed = self._tie.is_placed
        if (is_alone and not heard) or (is_placed and self._time_ns - self._began_ns > TIE_NS):
            self._is_checked = True
        if not self._is_on_air:
            if not heard and (is_alone or (is_placed and self._has_lost_another)):
                self._begin("no other reference is heard", max(feed.newest_ns for feed in [Feed(), *self._timely]))
            elif heard and is_placed and self._is_checked and all(self._rank > _settled(feed) for feed in heard):
                self._begin("it comes before the reference in use", self._time_ns - 1)
            return
        own = self._rank._replace(readiness=Readiness.READY) if is_placed and not self._is_checked else self._rank
        if better := next((feed for feed in heard if feed.rank > own and feed.run_ns >= _OVERLAP_NS), None):
            self._is_on_air, self._stated_tie = False, None
            self._note(f"it stands by, as {better.station.name} is in use")
        elif self._channel or self._tie.antenna_m:
            self._stated_tie = self._stated_tie or self._tie

    @property
    def _timely(self) -> list[Feed]:
        return [feed for feed in self._others.feeds if feed.is_timely(self._time_ns)]

    @property
    def _has_lost_another(self) -> bool:
        """It has heard one since it last began to listen, so the silence is not that of its own link."""
        return bool(self._listening) and any(feed.heard_s >= (self._listening or (0, 0))[1] for feed in self._timely)

    def _is_alone(self, now_s: float) -> bool:
        if not self._listening:
            return False
        last_ns = max([self._listening[0], *(feed.newest_ns for feed in self._timely)])
        last_s = max([self._listening[1], *(feed.heard_s for feed in self._timely)])
        is_long = self._time_ns - last_ns > ALONE_NS or now_s - last_s > (ALONE_NS + MINUTE) / SECOND
        return is_long and now_s - last_s >= _ALONE_S

    def _begin(self, why: str, after_ns: int) -> None:
        """It first sends the epochs that the monitors have missed."""
        self._is_on_air, self._stated_tie, self._live = True, self._tie, LiveEncoder(self._config.live_interval_s)
        self._note(f"it takes over{' with no tie' * (self._stated().firmware == UNTIED)}, as {why}")
        lately = (epoch for came_s, epoch in self._epochs if self._now_s - came_s < _BACKLOG_S)
        missed = [epoch for epoch in lately if epoch.time_ns > after_ns] or [self._epochs[-1][1]]
        for record in (*self._sets.values(), *missed[-_RADIO_BACKLOG if self._config.radio else 0 :]):
            self._send(record)

    def _save(self) -> None:
        """With the next commit. The tie's last fraction of a millimetre is not worth the card's wear."""
        stated = self._stated_tie and self._stated_tie._replace(datum=None, site=None)
        new, old = Stored(self._is_on_air, self._tie, self._orders, self._has_stayed, stated), self._saved
        places_m = new.tie.antenna_m, old.tie.antenna_m
        if places_m[0] and places_m[1] and math.dist(places_m[0], places_m[1]) < _STORED_STEP_M:
            old = old._replace(tie=old.tie._replace(antenna_m=new.tie.antenna_m, sigma_m=new.tie.sigma_m))
        if new != old:
            self._saved = new
            self._box.writer.set("duty", json.dumps({"version": VERSION, "channel": self._channel, "duty": new}))

    def _note(self, text: str) -> None:
        self._box.event_log.note("reference", text)


def _settled(feed: Feed) -> Rank:
    """The rank that it will have in a few minutes."""
    return feed.rank._replace(readiness=Readiness.UNTIED if feed.station.firmware == UNTIED else Readiness.READY)
