"""Where the week comes from."""

import pytest

from edge.formats.binary.framing import StreamContext
from edge.formats.rtcm3 import Rtcm3Decoder, decoder
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND, WEEK, from_calendar
from tests.support.rtcm import (
    GPS_SIGNALS,
    NOON,
    SIGNALS,
    decode,
    encode,
    epoch_at,
    glonass_at,
    kepler_at,
    only,
    times,
    with_field,
)  # fmt: skip

SUNDAY = NOON // WEEK * WEEK + WEEK


def series(start_ns, count=3, step_ns=SECOND):
    return [start_ns + index * step_ns for index in range(count)]


def undated(times_ns, signals=GPS_SIGNALS):
    return encode([epoch_at(time_ns, signals) for time_ns in times_ns], without={1013})


def sets(time_ns, *names):
    return encode([kepler_at(name, time_ns) for name in names])


def live(messages, context=None):
    """What comes out before the stream ends."""
    reader = Rtcm3Decoder(context or StreamContext())
    return [record for message in messages for record in reader.decode(message)]


@pytest.mark.parametrize("year", [2006, 2025, 2040, 2070])
def test_1013_and_long_weeks_date_any_era(year, caplog):
    noon = from_calendar(year, 3, 12) // WEEK * WEEK + 3 * DAY
    stated = encode([epoch_at(noon)])[:1]
    for evidence in (stated, sets(noon, "E11", "E12"), sets(noon, "C21", "C22")):
        assert times(live(undated(series(noon)) + evidence)) == series(noon)
    assert not caplog.text


def test_glonass_dates_a_stream_only_with_its_four_year_count():
    plain = encode([glonass_at(name, NOON) for name in ("R03", "R04")])
    full = [with_field(with_field(message, 281, 1, 1), 325, 5, 8) for message in plain]  # 2024 to 2027
    assert times(decode(undated([NOON]) + plain)) == []
    assert times(live(undated([NOON]) + full)) == [NOON]


def test_gps_alone_waits_for_better_and_then_warns(caplog):
    assert live(sets(NOON, "G05", "G07") + undated(series(NOON, 20))) == []
    records = live(sets(NOON, "G05", "G07") + undated(series(NOON, 40)))
    assert times(records) == series(NOON, 40)
    assert [each.orbit_time_ns for each in records[:2]] == [NOON, NOON]
    assert "2025-03-12" in caplog.text and "--date" in caplog.text


@pytest.mark.parametrize("noon", [NOON, NOON - 600 * WEEK, NOON - 1024 * WEEK])
def test_leap_seconds_choose_the_era(noon, caplog):
    assert times(decode(sets(noon, "G05") + undated(series(noon), SIGNALS))) == series(noon)
    assert not caplog.text


def test_stale_sets_neither_date_the_stream_nor_pass_for_fresh():
    stale = sets(NOON - 5 * DAY, "E01", "E02", "E03") + sets(NOON - 2 * WEEK, "E04")
    records = live(stale + undated(series(NOON)) + sets(NOON, "E11", "E12"))
    assert times(records) == series(NOON)
    ages = [NOON - each.orbit_time_ns for each in only(KeplerEphemeris, records)]
    assert ages == [5 * DAY] * 3 + [2 * WEEK, 0, 0]


def test_a_glonass_set_of_yesterday_stays_there():
    sent = [glonass_at("R03", NOON - DAY), glonass_at("R04", NOON)]
    received = only(GlonassEphemeris, decode(encode([epoch_at(NOON), *sent])))
    assert [each.orbit_time_ns for each in received] == [each.orbit_time_ns for each in sent]


def test_unset_dates_are_ignored():
    unset_time = with_field(encode([epoch_at(NOON)])[0], 24, 33, 0)
    unset_weeks = [with_field(message, 18, 12, 0) for message in sets(NOON, "E11", "E12")]
    stream = [*undated([NOON]), unset_time, *unset_weeks]
    assert decode(stream) == []
    assert {each.orbit_time_ns for each in only(KeplerEphemeris, decode(stream, StreamContext(NOON)))} == {NOON}


@pytest.mark.parametrize("week", [SUNDAY // WEEK - 1, SUNDAY // WEEK])
def test_a_set_for_sunday_morning_may_state_either_week(week):
    [message] = sets(SUNDAY + 2 * HOUR, "G05")
    stream = [with_field(message, 18, 10, week), *undated([SUNDAY - MINUTE])]
    assert decode(stream, StreamContext(SUNDAY - 2 * DAY))[0].orbit_time_ns == SUNDAY + 2 * HOUR


def test_a_stream_with_no_date_gets_advice_until_the_caller_gives_one():
    context, expected = StreamContext(), series(NOON, 7, 30 * SECOND)
    reader, (*early, last) = Rtcm3Decoder(context), undated(expected)
    assert not any(reader.decode(message) for message in early)
    assert "--date" in "".join(context.advice.values())
    context.near_ns = NOON + 2 * DAY
    assert times(reader.decode(last)) == expected
    assert not context.advice


def test_what_is_held_is_bounded(monkeypatch, caplog):
    monkeypatch.setattr(decoder, "HELD_MESSAGES", 5)
    assert times(live(undated(series(NOON, 9)) + encode([epoch_at(NOON)])[:1])) == series(NOON, 9)[-4:]
    assert caplog.text.count("--date") == 1


@pytest.mark.parametrize("error_ns", [-3 * DAY, 3 * DAY])
def test_glonass_takes_its_day_from_the_other_constellations(error_ns):
    stream = undated([NOON], ["R03 1C"]) + undated(series(NOON + SECOND), SIGNALS)
    stream[0] = with_field(stream[0], 24, 3, 7)  # day unknown
    assert times(live(stream, StreamContext(NOON + error_ns))) == series(NOON, 4)


def test_a_stream_of_glonass_alone_is_dated():
    expected = series(NOON + 9 * HOUR, 40)  # over Moscow's midnight
    assert times(live(encode(epoch_at(time_ns, ["R03 1C"]) for time_ns in expected))) == expected


@pytest.mark.parametrize("gap_ns", [2 * HOUR, 5 * DAY, 3 * WEEK + DAY])
def test_the_date_is_sought_afresh_after_a_long_break(gap_ns):
    resumed = series(NOON + gap_ns, 12)
    stream = encode([epoch_at(NOON)]) + encode(map(epoch_at, resumed))[1:]
    assert times(live(stream)) == [NOON, *resumed]


def test_a_1013_that_ends_a_break_is_believed_at_once(caplog):
    expected = [NOON, NOON + 5 * DAY]
    assert times(live(encode(epoch_at(time_ns, GPS_SIGNALS) for time_ns in expected))) == expected
    assert not caplog.text


def test_a_1013_that_contradicts_the_given_date_is_reported(caplog):
    assert times(live(encode([epoch_at(NOON)]), StreamContext(NOON + WEEK))) == [NOON + WEEK]
    assert "2025-03-12, but it is being dated 2025-03-19; check --date" in caplog.text


def test_with_no_date_after_a_break_the_nearest_week_is_kept():
    resumed = series(NOON + DAY, 6, 30 * SECOND)
    assert times(live(undated([NOON, *resumed]), StreamContext(NOON))) == [NOON, *resumed]


@pytest.mark.parametrize("dated_by", ["the caller", "a 1013 at the end"])
def test_daily_sessions_without_a_date_follow_one_another(dated_by):
    expected = [time_ns for day in range(12) for time_ns in series(NOON + day * DAY)]
    if dated_by == "the caller":
        assert times(decode(undated(expected), StreamContext(NOON))) == expected
    else:
        assert times(decode(undated(expected) + encode([epoch_at(expected[-1])])[:1])) == expected


def test_sets_alone_are_dated_by_themselves_or_by_another_protocol():
    assert [each.orbit_time_ns for each in decode(sets(NOON, "G05", "E11"))] == [NOON, NOON]
    context = StreamContext()
    reader = Rtcm3Decoder(context)
    context.near_ns = NOON
    assert [each.orbit_time_ns for each in reader.decode(*sets(NOON, "G05"))] == [NOON]
