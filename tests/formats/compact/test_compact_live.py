import contextlib
import random

import numpy as np
import pytest
from hypothesis import given

from edge.formats.compact import PIECE_BYTES, LiveDecoder, LiveEncoder
from edge.formats.compact.octets import sealed
from edge.gnss.ephemeris import KeplerEphemeris
from edge.gnss.records import HALF_CYCLE, LOST_LOCK, Epoch, Station, signal_keys
from edge.simulate import Receiver, Scenario, simulate
from tests.support.compact import any_epochs, assert_same_epochs, at_times_of, heard, pieces_of
from tests.support.simulated import epochs_of


@pytest.fixture(scope="module")
def records():
    signals = ("G1C", "G2L", "G5Q", "E1C", "E5Q", "E7Q")
    return list(simulate(Scenario(600), Receiver("R", interval_s=2, signals=signals, surveyed=True, slips_per_hour=30)))


def by_signal(epoch):
    return dict(zip(signal_keys(epoch.observations).tolist(), epoch.observations, strict=True))


@given(any_epochs())
def test_any_epochs_come_back_in_pieces_that_fit(epochs):
    pieces = pieces_of(epochs)
    assert max(map(len, pieces)) <= PIECE_BYTES
    assert_same_epochs(heard(pieces), at_times_of(heard(pieces), epochs), flags=HALF_CYCLE)
    assert heard(pieces)[0].time_ns == epochs[0].time_ns


@pytest.mark.parametrize(("interval_s", "loss"), [(2, 0), (2, 0.2), (10, 0.2), (10, 0.6)])
def test_a_loss_costs_its_own_rows_and_neither_hides_nor_invents_a_slip(records, interval_s, loss):
    chance = random.Random(1)
    pieces = [piece for piece in pieces_of(records, interval_s) if chance.random() >= loss]
    copy = {epoch.time_ns: by_signal(epoch) for epoch in epochs_of(heard(pieces))}
    assert sum(map(len, copy.values())) == sum(len(e.observations) for p in pieces for e in epochs_of(heard([p])))
    unbroken, slips = set(), 0
    for epoch in epochs_of(records):
        for key, row in by_signal(epoch).items():
            if row["flags"] & LOST_LOCK:
                slips += key in unbroken
                unbroken.discard(key)
            if (got := copy.get(epoch.time_ns, {}).get(key)) is not None:
                assert bool(got["flags"] & LOST_LOCK) == (key not in unbroken)
                assert abs(got["phase_cycles"] - row["phase_cycles"]) < 0.0015
                unbroken.add(key)
    assert slips > 50


def test_a_restart_of_the_reference_or_a_long_silence_breaks_every_lock(records):
    epochs = epochs_of(records)
    restarted = pieces_of(epochs[:10]) + pieces_of(epochs[12:15])[4:]
    encoder = LiveEncoder()
    by_epoch = [encoder.add(epoch) for epoch in epochs[:150]]
    for pieces in (restarted, [piece for group in by_epoch[:10] + by_epoch[-1:] for piece in group]):
        after = heard(pieces)[10].observations
        assert np.all(after["flags"] & LOST_LOCK)


def test_a_late_joiner_has_an_epoch_at_once_and_the_rest_soon(records):
    encoder = LiveEncoder(2)
    by_epoch = [pieces for record in records if (pieces := encoder.add(record))]
    assert epochs_of(heard(by_epoch[101]))
    assert any(isinstance(record, Station) and record.marker_m for p in by_epoch[101:106] for record in heard(p))
    sets = {r.satellite for pieces in by_epoch[101:251] for r in heard(pieces) if isinstance(r, KeplerEphemeris)}
    assert sets >= set(epochs_of(records)[101].observations["satellite"].tolist())


def test_the_wordiest_station_still_fits(records):
    station = Station((1.1, 2.2, 3.3), (0.1, 0.2, 0.3), *["é" * 200] * 6)
    clipped = Station(*station[:2], "é" * 16, "é" * 16, receiver="é" * 13, firmware="é" * 13)
    assert heard(pieces_of([station, epochs_of(records)[0]]))[0] == clipped


def test_an_epoch_waits_for_its_last_piece_and_repeats_are_ignored(records):
    encoder, decoder = LiveEncoder(), LiveDecoder()
    first, second = (encoder.add(epoch) for epoch in epochs_of(records)[:2])
    assert len(first) > 1
    assert [decoder.add(piece) for piece in first[:-1] * 2] == [[]] * (2 * len(first) - 2)
    assert_same_epochs(decoder.add(first[-1]), epochs_of(records)[:1], flags=0)
    assert not any(decoder.add(piece) for piece in [*first, second[0]])
    assert [type(record) for record in decoder.flush()] == [Epoch]


def test_damage_raises_only_value_error(records):
    pieces, decoder, chance = pieces_of(records[:80]), LiveDecoder(), random.Random(1)
    for bad in (b"", b"\x11", b"\x21" + pieces[1][1:], pieces[1][:-1], pieces[1] + bytes(200), pieces[0][:-1]):
        with pytest.raises(ValueError):
            decoder.add(bad)
    assert_same_epochs([record for piece in pieces for record in decoder.add(piece)], heard(pieces))
    for _ in range(2000):
        piece = chance.choice(pieces)[:-2]
        at = chance.randrange(len(piece))
        with contextlib.suppress(ValueError):
            decoder.add(sealed(piece[:at] + chance.randbytes(2) + piece[at + 2 :], 2))


@pytest.mark.parametrize("interval_s", [0, 0.5, 61])
def test_an_interval_that_lock_times_cannot_serve_is_refused(interval_s):
    with pytest.raises(ValueError, match="1 to 60 s"):
        LiveEncoder(interval_s)
