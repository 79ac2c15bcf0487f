import random
from contextlib import suppress

import pytest

from edge.alarm.rules import MOST_LEVELS
from edge.alarm.trend import MEAN_HOURS, VELOCITY_HOURS, Estimate, Forecast, Hidden, Trend, components
from edge.formats.compact.octets import OctetReader
from edge.gnss.time import DAY, HOUR
from edge.link import reports
from edge.link.replication import MAX_LATEST_BYTES, Latest
from edge.link.reports import AlarmList, ListedAlarm, Vitals
from edge.solve.sky import SkyPoint, SkyView
from tests.support.hub import START_NS

FORECAST = Forecast(START_NS + 9 * HOUR, START_NS + 8 * HOUR, START_NS + 300 * DAY, 86_400)
NAMES = [f"level{number}" for number in range(MOST_LEVELS)]
ALARM_LIST = AlarmList(
    START_NS, 2**41, 10**8, [ListedAlarm(name, START_NS - 900 * DAY, True) for name in ("no-data", "movement", *NAMES)]
)
VITALS = Vitals(3, 31_000_000, 12_000, 64_000, "was-low")


def trend_of(size, forecast=FORECAST, is_uneven=False):
    parts = components(([size, -size / 2, 0.0], [(size / 10) ** 2] * 3), 135.0)
    velocities = dict.fromkeys(VELOCITY_HOURS, parts) | ({} if forecast else {168: None})
    if is_uneven:
        velocities = {hours: components(([size / hours] * 3, [size / hours] * 3), 135.0) for hours in VELOCITY_HOURS}
    hidden = forecast and Hidden(round(8 * size, 1), 16.4, 9000.5, 18.2, size < 50)
    return Trend(START_NS, parts, dict.fromkeys(MEAN_HOURS, parts), velocities, forecast, hidden, not forecast)


def sky_of(count, time_ns=START_NS):
    points = [
        SkyPoint(f"{'CEG'[at // 30]}{at % 30 + 1:02d}", 4 * at, 90 - at, 30 + at % 20, (at % 3 - 1) * 4.0, at % 5 > 0)
        for at in range(count)
    ]
    return SkyView(time_ns, points, 0.71, None)


def test_a_trend_arrives_as_the_box_shows_it():
    for trend in (trend_of(12.4), trend_of(0.2, None)):
        assert reports.decode_trend(reports.encode_trend(trend, 135.0)).as_dict() == trend.as_dict()


def test_what_movement_judges_goes_with_the_trend_but_not_to_the_first_release():
    plain = trend_of(12.4)
    trend = plain._replace(unexplained_mm=components(([1.5, -0.25, 3.0], [4.0] * 3), 135.0))
    assert reports.decode_trend(reports.encode_trend(trend, 135.0)).as_dict() == trend.as_dict()
    assert reports.encode_trend(trend, 135.0, 1) == reports.encode_trend(plain, 135.0, 1)


def test_values_against_thresholds_keep_four_digits_in_parts_that_each_fit_a_frame():
    values = [None, Estimate(1.0, float("inf")), *(Estimate((-1.5) ** at / 99, 1.5**at / 700) for at in range(64))]
    sent = reports.encode_thresholds(trend_of(1)._replace(thresholds=tuple(values)), 2**20 - 1)
    assert len(sent) == 3 and max(map(len, sent.values())) <= MAX_LATEST_BYTES
    parts = [reports.decode_thresholds(*each) for each in sent.items()]
    got = {at: value for part in parts for at, value in enumerate(part.values, part.first)}
    assert (got[0], got[1], len(got)) == (None, None, len(values))
    for at, (value, sigma) in enumerate(values[2:], 2):
        assert got[at].value == pytest.approx(value, rel=2e-4, abs=5e-4)
        assert sigma * 0.999999 <= got[at].sigma < sigma * 1.002 + 0.001
    assert reports.encode_thresholds(trend_of(1), 0) == {}


def test_the_trend_of_a_failing_wall_still_fits_a_frame_and_no_sigma_shrinks():
    trend = trend_of(987_654.32)
    data = reports.encode_trend(trend, 135.0)
    assert len(data) <= MAX_LATEST_BYTES
    value, sigma = reports.decode_trend(data).velocities_mm_per_day[1]["east"]
    assert value == pytest.approx(987_654.32, rel=1e-4)
    assert 98_765.43 <= sigma < 98_900


def test_a_hub_of_version_1_gets_no_bounds_and_pays_no_precision_for_them():
    def shift(data):
        reader = OctetReader(data[1:])
        return [reader.integer() for _ in range(8)][-1]  # after the time, azimuth, parts and forecast

    shifts = []
    for size in (1.3**power for power in range(50)):
        old, new = (reports.encode_trend(trend_of(size, is_uneven=True), 135.0, version) for version in (1, 2))
        shifts.append((shift(old), shift(new)))
        assert shift(old) < shift(new) or (new.startswith(old) and new != old)
    assert any(old < new for old, new in shifts)


@pytest.mark.parametrize("count", [0, 27, 28, 81])
def test_a_sky_goes_in_parts_of_one_frame(count):
    parts = reports.encode_sky(sky_of(count))
    assert max(map(len, parts.values())) <= MAX_LATEST_BYTES
    assert reports.decode_sky(reports.encode_sky(sky_of(81, START_NS - HOUR)) | parts) == sky_of(count)


def test_a_satellite_that_is_listed_twice_does_no_harm():
    sky = sky_of(1)
    sky.points.append(sky.points[0]._replace(cn0_dbhz=None if sky.points[0].cn0_dbhz else 40))
    assert reports.decode_sky(reports.encode_sky(sky)) == sky


def test_parts_of_two_skies_are_not_mixed():
    old, new = reports.encode_sky(sky_of(40)), reports.encode_sky(sky_of(40, START_NS + HOUR))
    for parts in (old | {Latest.SKY: new[Latest.SKY]}, {Latest.SKY: new[Latest.SKY]}):
        with pytest.raises(ValueError, match="sky"):
            reports.decode_sky(parts)


def test_vitals_and_the_longest_list_of_alarms_arrive_whole():
    for vitals in (VITALS, VITALS._replace(running_s=4000, started_after="power"), Vitals(None, 0, None, None, None)):
        assert reports.decode_vitals(reports.encode_vitals(vitals)) == vitals
    assert len(data := reports.encode_alarm_list(ALARM_LIST, NAMES)) <= MAX_LATEST_BYTES
    assert reports.decode_alarm_list(data, NAMES) == ALARM_LIST


@pytest.mark.parametrize(
    ("data", "decode"),
    [
        (reports.encode_trend(trend_of(5.0), 10), reports.decode_trend),
        (reports.encode_vitals(VITALS), reports.decode_vitals),
        (reports.encode_alarm_list(ALARM_LIST, NAMES), lambda data: reports.decode_alarm_list(data, NAMES)),
        (reports.encode_sky(sky_of(9))[Latest.SKY], lambda data: reports.decode_sky({Latest.SKY: data})),
    ],
    ids=["trend", "vitals", "alarm list", "sky"],
)
def test_damage_and_a_later_version_raise_only_value_errors(data, decode):
    with pytest.raises(ValueError, match="version 1"):
        decode(bytes([data[0] + 16]) + data[1:])
    dice = random.Random(1)
    for _ in range(300):
        at = dice.randrange(1, len(data))
        with suppress(ValueError):
            decode(data[:at] + dice.randbytes(dice.randrange(4)) + data[at + dice.randrange(9) :])
