"""A box's end and the hub's, joined by a wire that the test controls."""

import hashlib
import random
from enum import IntEnum

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.link.replication import (
    MAX_ITEM_BYTES,
    MAX_KEY,
    MAX_LATEST_BYTES,
    Gap,
    Latest,
    Member,
    Stream,
    box_end,
    frames,
    hub_end,
    messages,
    streams,
    versions,
)
from edge.link.replication.box_end import TRICKLE_S, BoxEnd
from edge.link.replication.frames import Kind, Medium
from edge.link.replication.hub_end import FrameRouter
from edge.link.replication.messages import Chunk, encode
from edge.link.replication.streams import UPWARD, network_pace, radio_pace
from tests.support.replication import GPS_MS, Store, member

W01 = member("W01")
PACES = {Medium.RADIO: radio_pace(5), Medium.TLS: network_pace(Medium.TLS, 30)}
ROOM = {Medium.RADIO: 197, Medium.TLS: 4096}


class Pair:
    def __init__(self, media=(Medium.RADIO,), seed=0):
        self.media, self.working = media, set(media)
        self.chance, self.faults = random.Random(seed), 0.0
        self.store, self.archive = Store(), Store()
        self.now_s = 0.0
        self.up, self.down, self._wire = [], [], []
        self.restart_box()
        self.restart_hub()

    def restart_box(self):
        self.box = BoxEnd(W01, [PACES[medium] for medium in self.media])

    def restart_hub(self):
        self.router = FrameRouter(list(PACES.values()), {})
        self.router.set_members([W01])
        self.hub = self.router.ends[W01]

    def to_hub(self, frame, medium=Medium.RADIO):
        return self.router.receive(medium, frame, self.now_s, lambda _: True)

    def to_box(self, frame, medium=Medium.RADIO):
        return self.box.receive(medium, frame, self.now_s)

    def cycle(self, count=1):
        for _ in range(count):
            self.now_s += 5
            for end, store, log, deliver in (
                (self.box, self.store, self.up, self.to_hub),
                (self.hub, self.archive, self.down, self.to_box),
            ):
                end.notify()
                self.last_faults = end.sync(store, store)
                for medium in self.media * 6:
                    self.now_s += 0.01
                    if frame := end.frame(medium, self.now_s, ROOM[medium]):
                        assert len(frame) <= ROOM[medium]
                        log.append(frame)
                        self._wire += [(deliver, frame, medium)] * self._copies(medium)
                self._deliver()

    def settle(self, most_cycles=2000):
        for count in range(most_cycles):
            if self.store.has_reached(self.archive) and self.archive.has_reached(self.store):
                return count
            self.cycle()
        raise AssertionError("the two ends never agreed")

    def _copies(self, medium):
        if medium not in self.working or self.chance.random() < self.faults:
            return 0
        return 1 + (self.chance.random() < self.faults)

    def _deliver(self):
        """Some frames are held back, perhaps for many turns."""
        wire, self._wire = self._wire, []
        for entry in wire:
            if self.chance.random() < self.faults:
                self._wire.append(entry)
            else:
                entry[0](*entry[1:])


def settled(count=20, **options):
    pair = Pair(**options)
    for number in range(count):
        pair.store.add(Stream.SOLUTIONS, bytes([number]) * 32)
    pair.archive.add(Stream.COMMANDS, b"send noon")
    pair.settle()
    return pair


@given(st.integers(0, 2**32), st.sampled_from([(Medium.RADIO,), (Medium.TLS, Medium.RADIO)]))
def test_exactly_once_through_loss_duplication_reordering_and_restarts(seed, media):
    pair, chance = Pair(media, seed), random.Random(seed)
    pair.faults = 0.2

    def fail_at_times(stream, entries):
        if chance.random() < 0.1:
            if chance.random() < 0.5:  # it fails after it took effect
                pair.archive.received[stream] += entries
            raise OSError("disk")

    def restore_hub():
        for entries in pair.archive.received.values():
            del entries[chance.randint(0, len(entries)) :]
        pair.restart_hub()
        pair.restart_box()  # so that no acknowledgement from before the restore is in hand
        pair.store.acknowledged = dict.fromkeys(Stream, 0)

    pair.archive.on_commit = fail_at_times
    for _ in range(80):
        stream = chance.choice([each for each in Stream if Medium.TLS in media or each is not Stream.UPGRADE])
        store = pair.store if stream in UPWARD else pair.archive
        last = store.sent[stream][-1].key if store.sent[stream] else 0
        store.add(stream, chance.randbytes(chance.choice([0, 1, 32, 200, 900])), last + chance.choice([1, 10**10]))
        if chance.random() < 0.15:
            chance.choice([pair.restart_box, pair.restart_hub, restore_hub])()
        if chance.random() < 0.1:
            pair.working ^= {chance.choice(media)}
        pair.cycle()
        assert all(pair.store.acknowledged[stream] <= pair.archive.cursor(stream) for stream in UPWARD)
    pair.working = set(media)
    pair.settle()


def test_an_upgrade_keeps_off_the_radio_and_behind_a_command():
    pair = Pair((Medium.TLS, Medium.RADIO))
    pair.working = {Medium.RADIO}
    pair.archive.add(Stream.UPGRADE, b"wheel" * 2000)
    pair.cycle(30)
    assert not pair.store.received[Stream.UPGRADE]
    pair.working = {Medium.TLS}
    pair.archive.add(Stream.COMMANDS, b"order" * 2000)
    pair.settle()
    sent = b"".join(pair.down)
    assert sent.index(b"order" * 9) < sent.index(b"wheel" * 9)


def test_a_fifth_of_frames_lost_costs_little_more_than_a_fifth():
    def frames_needed(loss):
        pair = Pair(seed=1)
        pair._copies = lambda _: int(pair.chance.random() >= loss)
        for _ in range(3000):
            pair.store.add(Stream.SOLUTIONS, bytes(32))
        pair.settle()
        return len(pair.up)

    clean = frames_needed(0)
    assert clean < 3000 * 34 / 165  # small items share frames
    assert frames_needed(0.2) < 1.35 * clean  # 1.25 is the least possible; go-back-N over six frames needs 2


def test_the_largest_item_and_key_cross_the_radio_and_a_larger_item_is_a_gap(caplog):
    pair = Pair()
    large = pair.store.add(Stream.REQUESTED, random.Random(0).randbytes(MAX_ITEM_BYTES))
    too_large = pair.store.add(Stream.REQUESTED, bytes(MAX_ITEM_BYTES + 1))
    last = pair.store.add(Stream.REQUESTED, b"end", MAX_KEY)
    pair.cycle(80)
    assert pair.archive.received[Stream.REQUESTED] == [large, Gap(too_large.key), last]
    assert "goes as a gap" in caplog.text


def test_items_that_the_quota_took_are_one_gap():
    pair = settled(5)
    lost = [pair.store.add(Stream.SOLUTIONS, b"lost") for _ in range(3)]
    kept = pair.store.add(Stream.SOLUTIONS, b"kept")
    pair.store.deleted[Stream.SOLUTIONS] = lost[-1].key
    pair.cycle(3)
    assert pair.archive.received[Stream.SOLUTIONS][5:] == [Gap(lost[-1].key), kept]


def test_deleting_what_was_delivered_is_no_gap_until_the_hub_is_restored():
    pair = settled(5)
    items = pair.store.sent[Stream.SOLUTIONS]
    pair.store.deleted[Stream.SOLUTIONS] = items[2].key
    pair.restart_box()
    pair.cycle(3)
    assert pair.archive.received[Stream.SOLUTIONS] == items
    del pair.archive.received[Stream.SOLUTIONS][1:]
    pair.restart_hub()
    pair.cycle(8)
    assert pair.archive.received[Stream.SOLUTIONS] == [items[0], Gap(items[2].key), *items[3:]]


def test_a_restored_box_learns_the_hubs_cursor_and_gets_its_commands_again():
    pair = settled(5)
    before = list(pair.store.sent[Stream.SOLUTIONS])
    pair.store = Store()
    pair.store.sent[Stream.SOLUTIONS] = before[:2]
    pair.restart_box()
    pair.cycle(4)
    assert pair.store.acknowledged[Stream.SOLUTIONS] == before[-1].key
    new = pair.store.add(Stream.SOLUTIONS, b"new", before[-1].key + 1)
    pair.cycle(2)
    assert pair.archive.received[Stream.SOLUTIONS] == [*before, new]
    assert pair.archive.has_reached(pair.store)


def test_a_hub_that_cannot_store_holds_the_box_back_and_loses_nothing():
    def refuse(*_):
        raise OSError("disk full")

    pair = Pair((Medium.TLS,))
    pair.archive.on_commit = refuse
    for number in range(100):
        pair.store.add(Stream.EPOCHS, bytes([number]) * 10_000)
    pair.cycle(60)
    assert pair.last_faults == ["epochs: disk full"]
    assert sum(map(len, pair.up)) < 200_000
    pair.archive.on_commit = lambda *_: None
    pair.settle()


def test_priority():
    pair = settled(0)
    texts = {Stream.EPOCHS: b"e" * 170, Stream.SOLUTIONS: b"s" * 170, Stream.ALARMS: b"a" * 60}
    for stream, text in texts.items():
        pair.store.add(stream, text)
    pair.box.publish(Latest.HEALTH, b"stale")
    pair.box.publish(Latest.HEALTH, b"h" * 40)
    pair.up.clear()
    pair.cycle()
    sent = b"".join(pair.up)
    places = [sent.index(letter * 20) for letter in (b"a", b"h", b"s", b"e")]
    assert places == sorted(places)
    assert b"stale" not in sent
    with pytest.raises(ValueError, match="at most 150"):
        pair.box.publish(Latest.HEALTH, bytes(MAX_LATEST_BYTES + 1))


def test_an_older_latest_value_does_not_replace_a_newer():
    pair, made = settled(0), []
    for value in (b"old", b"new"):
        pair.box.publish(Latest.SOLUTION, value)
        made.append(pair.box.frame(Medium.RADIO, pair.now_s, 197))
    assert all(pair.to_hub(frame) for frame in reversed(made))
    assert pair.hub.latest == {Latest.SOLUTION: b"new"}


def test_failing_over_and_back_while_alarms_take_both_links():
    pair = settled(media=(Medium.TLS, Medium.RADIO))
    active = lambda: pair.box.active(pair.now_s).pace.medium  # noqa: E731
    assert active() is Medium.TLS
    pair.working = {Medium.RADIO}
    alarm = pair.store.add(Stream.ALARMS, b"movement")
    pair.store.add(Stream.EPOCHS, bytes(3000))
    pair.cycle()
    assert (pair.archive.received[Stream.ALARMS], active()) == ([alarm], Medium.TLS)
    assert pair.settle() < 12
    assert active() is Medium.RADIO
    pair.working.add(Medium.TLS)
    pair.cycle(3)
    assert active() is Medium.TLS


def test_a_spent_link_carries_alarms_and_a_trickle():
    pair = settled(media=(Medium.TLS,))
    pair.box.routes[Medium.TLS].is_spent = True
    pair.store.add(Stream.EPOCHS, b"waits")
    alarm = pair.store.add(Stream.ALARMS, b"movement")
    pair.cycle(2)
    pair.up.clear()
    end_s = pair.now_s + 2.5 * TRICKLE_S
    while pair.now_s < end_s:
        pair.box.publish(Latest.HEALTH, b"health")
        pair.box.publish(Latest.TREND, b"trend")
        pair.cycle()
    assert [sum(word in frame for frame in pair.up) for word in (b"health", b"trend")] == [3, 0]
    assert len(pair.up) <= 5
    assert (pair.archive.received[Stream.ALARMS], pair.archive.received[Stream.EPOCHS]) == ([alarm], [])


@pytest.mark.parametrize("restarts", ["", "box", "hub", "box hub"])
def test_a_recording_played_again_is_dropped_and_counted(restarts):
    pair = settled()
    up, down = list(pair.up), list(pair.down)
    for side in restarts.split():
        getattr(pair, f"restart_{side}")()
    if restarts == "box":
        pair.cycle(3)
    pair.hub.dropped.clear()
    pair.box.dropped.clear()
    passed = [arrival for frame in up if (arrival := pair.to_hub(frame))]
    assert all(arrival.frame.kind is Kind.HELLO and not arrival.is_newest for arrival in passed)
    assert pair.hub.dropped.total() == len(up) - len(passed) >= len(up) - 2
    assert not any(pair.to_box(frame) for frame in down)
    assert pair.box.dropped.total() == len(down)
    pair.store.add(Stream.EVENTS, b"still works")
    pair.settle(6)


def test_every_altered_bit_is_caught():
    pair = settled(0)
    pair.box.publish(Latest.HEALTH, b"well")
    frame = pair.box.frame(Medium.RADIO, pair.now_s, 197)
    pair.hub.dropped.clear()
    for bit in range(8 * len(frame)):
        assert not pair.to_hub((int.from_bytes(frame, "big") ^ 1 << bit).to_bytes(len(frame), "big"))
    assert pair.hub.dropped.total() + pair.router.dropped.total() == 8 * len(frame)
    assert not pair.to_hub(frame, Medium.TLS)
    assert pair.to_hub(frame)


def test_reflected_and_foreign_frames():
    pair = settled()
    assert not any(map(pair.to_box, pair.up))
    assert not any(map(pair.to_hub, pair.down))
    assert (pair.box.dropped["reflected"], pair.hub.dropped["reflected"]) == (len(pair.up), len(pair.down))
    assert not pair.to_hub(BoxEnd(member("W01", "south"), [PACES[Medium.RADIO]]).frame(Medium.RADIO, 0, 197))
    assert pair.router.dropped == {"foreign": 1}
    assert not pair.to_hub(frames.seal(W01.broadcast_key, Medium.RADIO, Kind.HELLO, pair.box.address, 1, 0, bytes(8)))
    assert pair.hub.dropped["unverified"] == 1


def test_stations_that_share_an_address_are_told_apart():
    keys = {}
    for number in range(10**6):
        key = number.to_bytes(32, "big")
        if (other := keys.setdefault(frames.address_of(key), key)) != key:
            break
    pair = Pair()
    twins = [Member("north", name, secret, W01.broadcast_key) for name, secret in (("A", other), ("B", key))]
    pair.router.set_members(twins)
    for twin in twins:
        assert pair.to_hub(BoxEnd(twin, [PACES[Medium.RADIO]]).frame(Medium.RADIO, 0, 197)).end.member is twin


@given(st.binary(max_size=40), st.booleans())
def test_nonsense_under_a_good_tag_raises_nothing(body, as_items):
    pair = settled(0)
    if as_items:
        body = b"\0" + encode(Chunk(Stream.EVENTS, 0, body))
    pair.to_hub(frames.seal(pair.box.session.key, Medium.RADIO, Kind.UP, pair.box.address, 500, 0, body))
    assert not pair.hub.sync(pair.archive, pair.archive)
    assert not pair.archive.breaches


def test_the_wire_format_is_as_documented():
    """Built from docs/internals/link.md with hashlib alone."""

    def blake(key, purpose, data, size):
        return hashlib.blake2s(data, key=key, person=purpose, digest_size=size).digest()

    def sealed(key, kind, counter, body):
        content = (
            bytes([0x10 | kind]) + blake(W01.key, b"address", b"", 3) + counter.to_bytes(4, "big") + b"\0\0" + body
        )
        return content + blake(key, b"frame", b"\1" + content, 8)

    pair, nonce = Pair(), b"12345678"
    pair.hub.sync(pair.archive, pair.archive)
    pair.to_hub(sealed(W01.key, 0, 1, nonce), Medium.TLS)
    offer = pair.hub.frame(Medium.TLS, 0, 4096)
    hub_nonce = offer[18:26]
    assert offer == sealed(W01.key, 1, 1, nonce + hub_nonce + bytes.fromhex("100000 110000 120000 130000 140000"))
    key = blake(W01.key, b"session", nonce + hub_nonce, 32)
    chunk = bytes.fromhex("01 00 07  ac02 03 6869  05 00")  # "hi" with key 300, then a gap up to 305
    pair.to_hub(sealed(key, 2, 1, nonce + b"\x09" + b"box" + chunk + b"\x31\x02ok"), Medium.TLS)
    pair.hub.sync(pair.archive, pair.archive)
    assert pair.archive.received[Stream.SOLUTIONS] == [(300, b"hi"), Gap(305)]
    assert (pair.hub.latest, pair.hub.peer_version, pair.hub.holder.computer) == ({Latest.HEALTH: b"ok"}, 2, b"box")
    assert pair.hub.frame(Medium.TLS, 0, 4096) == sealed(key, 4, 1, bytes.fromhex("00  11 b102 01 00 07  25 26 27"))


class TestVersions:
    @pytest.mark.parametrize("medium", list(PACES))
    @pytest.mark.parametrize(("box", "hub"), [(2, 2), (32, 2), (2, 32)])
    def test_each_end_learns_the_others_at_no_cost_in_bytes(self, monkeypatch, medium, box, hub):
        plain = settled(media=(medium,))
        monkeypatch.setattr(box_end, "LINK_VERSION", box)
        monkeypatch.setattr(hub_end, "LINK_VERSION", hub)
        monkeypatch.setattr(versions, "LINK_VERSION", min(box, hub))
        pair = settled(media=(medium,))
        assert (pair.hub.peer_version, pair.box.peer_version) == (box, hub)
        sizes, plain_sizes = ([len(frame) for frame in each.up + each.down] for each in (pair, plain))
        assert sizes == plain_sizes if min(box, hub) > 1 else sum(sizes) < sum(plain_sizes)  # it has fewer streams

    @pytest.mark.parametrize("medium", list(PACES))
    @pytest.mark.parametrize("older", [box_end, hub_end])
    def test_a_peer_of_version_1_is_understood(self, monkeypatch, medium, older):
        """tests/test_upgrade.py tries the real one."""
        monkeypatch.setattr(older, "LINK_VERSION", 1)
        pair = settled(media=(medium,))
        assert (pair.hub.peer_version, pair.box.peer_version) == ((1, 2) if older is box_end else (2, 1))

    @pytest.mark.parametrize("older", [box_end, hub_end])
    def test_a_new_stream_and_topic_wait_until_both_ends_know_them(self, monkeypatch, older):
        """Version 3 is made up here as docs/internals/versions.md says. Its first frames are read by today's code."""
        later = IntEnum("Stream", {stream.name: stream.value for stream in Stream} | {"BLASTS": len(Stream)})
        monkeypatch.setitem(versions.REPERTOIRES, 2, versions.REPERTOIRES[2]._replace(last_topic=Latest.TREND))
        monkeypatch.setitem(versions.REPERTOIRES, 3, versions.Repertoire(later.BLASTS, Latest.LAST_SKY, ()))
        monkeypatch.setattr(streams, "Stream", later)
        for module in (versions, box_end, hub_end):
            monkeypatch.setattr(module, "LINK_VERSION", 2 if module is older else 3)
        for module in (box_end, hub_end):
            monkeypatch.setattr(module, "UPWARD", (*UPWARD, later.BLASTS))
        if older is hub_end:
            monkeypatch.setattr(hub_end, "UPWARD", UPWARD)
        else:
            monkeypatch.setattr(box_end, "Session", lambda *given: streams.Session(*given[:-1], 2))
        pair = Pair()
        pair.store.sent[later.BLASTS], pair.store.deleted[later.BLASTS], pair.archive.received[later.BLASTS] = [], 0, []
        blast, alarm = pair.store.add(later.BLASTS, b"blast"), pair.store.add(Stream.ALARMS, b"movement")
        pair.box.publish(Latest.SKY, b"sky")
        pair.cycle(6)
        assert (pair.archive.received[Stream.ALARMS], pair.archive.received[later.BLASTS], pair.hub.latest) == (
            [alarm],
            [],
            {},
        )
        assert not pair.hub.dropped["malformed"] and not pair.box.dropped["malformed"] and not pair.last_faults

        for module, name, value in (
            (older, "LINK_VERSION", 3),
            (hub_end, "UPWARD", (*UPWARD, later.BLASTS)),
            (box_end, "Session", streams.Session),
            (messages, "Stream", later),
        ):
            monkeypatch.setattr(module, name, value)
        pair.restart_hub()
        pair.cycle(12)
        assert (pair.archive.received[later.BLASTS], pair.hub.latest) == ([blast], {Latest.SKY: b"sky"})


class TestBroadcast:
    def cast(self, time_ms, site="north", body=bytes(179)):
        reference = BoxEnd(member("REF", site, is_reference=True), [PACES[Medium.RADIO]])
        reference.broadcast(time_ms, [body], 0)
        made = [reference.frame(Medium.RADIO, 0, 197) for _ in range(3)]
        return made[-1]

    def test_each_piece_passes_once_and_in_any_order(self):
        pair = Pair()
        pair.box.set_time(GPS_MS)
        for time_ms in (GPS_MS + 1000, GPS_MS, GPS_MS + 1000):
            pair.to_box(self.cast(time_ms))
        assert (len(pair.box.pieces), pair.box.dropped) == (2, {"repeated": 1})

    @pytest.mark.parametrize(
        ("copies", "age_ms", "is_relayed"), [(3, 0, False), (1, 0, True), (0, 0, True), (3, 60_000, True)]
    )
    def test_a_monitor_asks_for_a_relay_unless_it_hears_the_radio_well(self, copies, age_ms, is_relayed):
        pair = settled(media=(Medium.TLS, Medium.RADIO))
        pair.box.set_time(GPS_MS + age_ms)
        for _ in range(copies):
            pair.to_box(self.cast(GPS_MS))
        pair.cycle()
        assert pair.hub.contacts[Medium.TLS].wants_reference == is_relayed

    def test_a_spent_link_still_brings_an_epoch_every_30_s(self):
        pair, reference = settled(media=(Medium.TLS,)), member("REF", is_reference=True)
        pair.router.set_members([W01, reference])
        pair.router._relays[pair.router.ends[reference]].listener.set_time(GPS_MS)
        pair.box.set_time(GPS_MS)
        pair.box.routes[Medium.TLS].is_spent = True
        pair.cycle()
        first_ms = GPS_MS - GPS_MS % 30_000 + 30_000
        for step in range(240):
            pair.to_hub(self.cast(first_ms + 5000 * step - 1), Medium.TLS)
            pair.cycle()
        assert [piece.time_ms + 1 - first_ms for piece in pair.box.pieces] == list(range(0, 1_200_000, 30_000))

    @pytest.mark.parametrize("ahead_ms", [1_800_000, 10**11])
    def test_a_false_first_date_shuts_out_no_true_piece(self, ahead_ms):
        pair = Pair()
        pair.box.set_time(GPS_MS + ahead_ms)
        pair.box.set_time(GPS_MS)
        pair.to_box(self.cast(GPS_MS))
        assert len(pair.box.pieces) == 1

    def test_a_piece_with_a_false_date_does_not_shut_out_the_true_one_of_that_time(self):
        pair, later_ms = Pair(), GPS_MS + 6 * 3_600_000
        false, true = (self.cast(later_ms, body=body) for body in (b"f" * 179, b"t" * 179))
        for time_ms, frame in ((GPS_MS, false), (later_ms, true)):
            pair.box.set_time(time_ms)
            pair.to_box(frame)
            pair.to_box(frame)
        pair.to_box(false)
        assert [piece[2][:1] for piece in pair.box.pieces] == [b"f", b"t"]

    def test_what_is_refused(self):
        pair, frame = Pair(), self.cast(GPS_MS)
        pair.to_box(frame)  # before the box knows the time
        pair.box.set_time(GPS_MS + 1)
        pair.to_box(frame)  # from before its restart
        pair.to_box(self.cast(GPS_MS + 10**9))
        pair.to_box(self.cast(GPS_MS + 5, "south"))
        pair.to_box(self.cast(GPS_MS + 5).replace(bytes(9), b"\1" * 9, 1))
        assert not pair.box.pieces
        assert pair.box.dropped == {"untimely": 2, "replayed": 1, "foreign": 1, "unverified": 1}

    def test_a_piece_that_is_no_longer_remembered_is_still_refused(self):
        pair, first = Pair(), self.cast(GPS_MS)
        pair.box.set_time(GPS_MS)
        for frame in (first, *(self.cast(GPS_MS + step) for step in range(1, 4100)), first):
            pair.to_box(frame)
        assert pair.box.dropped == {"replayed": 1}
