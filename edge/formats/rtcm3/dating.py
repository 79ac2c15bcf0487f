"""Dating RTCM 3 messages, which give only the time of week, and joining those of one moment into an epoch."""

import logging
from collections import Counter
from statistics import median_low
from typing import NamedTuple

import numpy as np

from edge._native import lib
from edge.formats.rtcm3.observations import LEGACY, Measurements
from edge.gnss.records import LOST_LOCK, OBSERVATION, Epoch, Observations, signal_keys
from edge.gnss.signals import SYSTEM_SIZE, System
from edge.gnss.time import (
    BEIDOU_LAG,
    DAY,
    ERA,
    GLONASS_LEAD,
    HOUR,
    MINUTE,
    SECOND,
    WEEK,
    format_utc,
    from_utc,
    leap_seconds,
    nearest,
)

# Finds the date of a stream, whose observations give only the time of week. The host clock is never asked.

FRESH_NS = 4 * HOUR  # a set in use has its reference time this close to the present

_WINDOW_MIDDLE_NS = 1930 * WEEK + ERA // 2  # with no evidence, the era runs from 2017-01-01 to 2036-08-16
_PATIENCE_NS = 30 * SECOND  # how long weak evidence waits for better
_LONG_PATIENCE_NS = 2 * MINUTE  # and how long no evidence does
_GLONASS_ALONE = 8  # messages, after which no other constellation is expected
_SETS_ALONE = 500  # sets, after which no observations are expected
_LEAP_WITNESSES = {System.GPS, System.GLONASS}  # GLONASS keeps UTC, so their tags differ by the leap seconds


class Claim(NamedTuple):
    """What an ephemeris says about the date."""

    satellite: int
    time_ns: int
    has_era: bool  # else only its place in the era is known
    has_firm_week: bool  # else it lies so near the end of a week that its number may be that of the week next to it


class DateSearch:
    """Weighs the messages at the start of a stream, or after a long break that began at `before_ns`."""

    def __init__(self, before_ns: int | None = None) -> None:
        self.before_ns = before_ns
        self._claims: dict[int, Claim] = {}
        self._sets = 0
        self._stated_ns: int | None = None
        self._clock: Measurements | None = None  # the latest message, of GLONASS only if there is no other
        self._glonass_run = 0
        self._previous: Measurements | None = None
        self.waited_ns = 0
        self.doubt_ns = 0  # the step by which the date that was found may be out
        self._leaps_s: Counter[int] = Counter()

    @property
    def has_observations(self) -> bool:
        return self._clock is not None

    @property
    def is_overdue(self) -> bool:
        return self.waited_ns >= _LONG_PATIENCE_NS

    def add_time(self, stated_ns: int) -> None:
        self._stated_ns = stated_ns

    def add_claim(self, claim: Claim) -> None:
        self._claims[claim.satellite] = claim
        self._sets += 1

    def add_measurements(self, message: Measurements) -> None:
        is_glonass = message.system == System.GLONASS
        if self._previous and self._previous.more and {self._previous.system, message.system} == _LEAP_WITNESSES:
            gps, glonass = (self._previous, message) if is_glonass else (message, self._previous)
            self._leaps_s[(gps.offset_ns - glonass.offset_ns + GLONASS_LEAD) % DAY // SECOND] += 1
        self._previous = message
        self._glonass_run = self._glonass_run + 1 if is_glonass else 0
        if is_glonass and self._clock and self._glonass_run < _GLONASS_ALONE:
            return
        if self._clock:
            period_ns = min(_sure_period_ns(message), _sure_period_ns(self._clock))
            step_ns = nearest(_offset_ns(message) - _offset_ns(self._clock), period_ns, 0)
            self.waited_ns = max(self.waited_ns + step_ns, 0)
        self._clock = message

    def present_ns(self, given_ns: int | None, ended: bool) -> int | None:
        """The time of the latest observations, to within a minute, or None if it is too soon to say."""
        if self._clock is None:
            return self._without_observations(given_ns) if ended or self._sets >= _SETS_ALONE else None
        if self._clock.system == System.GLONASS and self._glonass_run < _GLONASS_ALONE and not ended:
            return None
        offset_ns, period_ns = _offset_ns(self._clock), self._clock.period_ns
        if given_ns is not None:
            return nearest(offset_ns, period_ns, given_ns)
        if self._stated_ns is not None:
            present_ns = nearest(offset_ns, period_ns, self._stated_ns)
            if abs(present_ns - self._stated_ns) < HOUR:
                return present_ns
        voted_ns = self._vote(offset_ns, period_ns, settle=ended or self.waited_ns >= _PATIENCE_NS)
        if voted_ns is None and self.before_ns is not None and (ended or self.is_overdue):
            return nearest(offset_ns, period_ns, self.before_ns + self.waited_ns)
        return voted_ns

    def _vote(self, offset_ns: int, period_ns: int, settle: bool) -> int | None:
        """Two satellites must agree, as a set that is stale by whole weeks looks fresh. To `settle`, one will do."""
        fresh = [
            claim
            for claim in self._claims.values()
            if abs(nearest(offset_ns, period_ns, claim.time_ns) - claim.time_ns) <= FRESH_NS
            and (settle or (claim.has_firm_week and (claim.has_era or self.before_ns is not None)))
        ]
        if not fresh:
            return None
        era_ns, era_is_guess = self._era()
        votes: Counter[int] = Counter()
        for claim in [claim for claim in fresh if claim.has_firm_week] or fresh:
            time_ns = claim.time_ns if claim.has_era else nearest(claim.time_ns, ERA, era_ns)
            if claim.has_firm_week or period_ns != WEEK:
                votes[nearest(offset_ns, period_ns, time_ns)] += 1
            else:  # by the standard, it is the week in which the set was sent
                votes[time_ns // WEEK * WEEK + offset_ns % WEEK] += 1
        agreed = [time_ns for time_ns, count in votes.items() if count > 1]
        if not agreed and not settle:
            return None
        present_ns = max(agreed or votes)  # stale sets only ever vote early
        has_firm_week = any(claim.has_firm_week for claim in fresh)
        if era_is_guess or not has_firm_week:
            _warn_of_guess(present_ns)
        self.doubt_ns = ERA * era_is_guess if agreed and has_firm_week else WEEK
        return present_ns

    def _without_observations(self, given_ns: int | None) -> int | None:
        known_ns = self._stated_ns if given_ns is None else given_ns
        if known_ns is not None or not self._claims:
            return known_ns
        era_ns, era_is_guess = self._era()
        present_ns = median_low(nearest(claim.time_ns, ERA, era_ns) for claim in self._claims.values())
        if era_is_guess:
            _warn_of_guess(present_ns)
        return present_ns

    def _era(self) -> tuple[int, bool]:
        """A time within nine years of the present, and whether that is a guess."""
        if known := [claim.time_ns for claim in self._claims.values() if claim.has_era]:
            return median_low(known), False
        if self.before_ns is not None:
            return self.before_ns, False
        usual_ns = nearest(median_low(claim.time_ns for claim in self._claims.values()), ERA, _WINDOW_MIDDLE_NS)
        for leaps_s, _ in self._leaps_s.most_common(1):
            for time_ns in (usual_ns, usual_ns - ERA):
                if leap_seconds(time_ns) == leaps_s:
                    return time_ns, False
        return usual_ns, True


def follows_break(message: Measurements, latest_ns: int) -> bool:
    """Whether time has stepped so far that the date must be sought afresh."""
    return abs(nearest(_offset_ns(message) - latest_ns, _sure_period_ns(message), 0)) > HOUR


def _sure_period_ns(message: Measurements) -> int:
    """GLONASS's day of the week is not relied on."""
    return DAY if message.system == System.GLONASS else WEEK


def _offset_ns(message: Measurements) -> int:
    """GPS time into the period, but for the seconds by which time scales differ."""
    return message.offset_ns - (GLONASS_LEAD if message.system == System.GLONASS else 0)


def _warn_of_guess(present_ns: int) -> None:
    logging.getLogger(__name__).warning(
        "the RTCM stream does not state its date in full; it is taken to be %s. If that is wrong, give --date",
        format_utc(present_ns)[:10],
    )


_WITNESSES = 4  # lost messages can feign one or two


class TagReader:
    """Brings the time tags of one station's messages to GPS time.

    Learns from neighbours: a message that says that more will come is of the same moment as the next.
    """

    def __init__(self) -> None:
        self.glonass_error_ns = 0  # not 0 if the station counts other leap seconds than we do
        self._errors_ns: list[int] = []
        self._beidou_lag_ns: int | None = None
        self._previous: Measurements | None = None
        self._previous_ns = 0

    def time_ns(self, message: Measurements, near_ns: int) -> int:
        if message.system == System.GLONASS:
            time_ns = from_utc(nearest(message.offset_ns - GLONASS_LEAD, DAY, near_ns))
        else:
            time_ns = nearest(message.offset_ns, WEEK, near_ns)
        if message.system == System.BEIDOU:
            time_ns += self._beidou_lag(near_ns - time_ns)
        previous, is_glonass = self._previous, message.system == System.GLONASS
        if previous and previous.more and (previous.system == System.GLONASS) != is_glonass:
            self._witness(time_ns - self._previous_ns if is_glonass else self._previous_ns - time_ns)
        self._previous, self._previous_ns = message, time_ns
        return time_ns - self.glonass_error_ns if is_glonass else time_ns

    def _beidou_lag(self, seen_ns: int) -> int:
        """Receivers built to a draft of the standard tag BeiDou with GPS time."""
        previous = self._previous
        if self._beidou_lag_ns is None and previous and previous.system != System.BEIDOU:
            self._beidou_lag_ns = seen_ns if seen_ns == BEIDOU_LAG or (seen_ns == 0 and previous.more) else None
        return BEIDOU_LAG if self._beidou_lag_ns is None else self._beidou_lag_ns

    def _witness(self, error_ns: int) -> None:
        self._errors_ns = [*self._errors_ns[1 - _WITNESSES :], error_ns]
        if error_ns != self.glonass_error_ns and self._errors_ns.count(error_ns) == _WITNESSES:
            self.glonass_error_ns = error_ns
            if error_ns:
                logging.getLogger(__name__).warning(
                    "the RTCM stream's GLONASS time is out by %g s, so GLONASS is left out: "
                    "the receiver or this version of Pitwall has the wrong count of leap seconds",
                    error_ns / SECOND,
                )


_LATE_NS = 10 * SECOND  # a message further back than this is no straggler: the stream has stepped back
_MSM_PATIENCE_NS = MINUTE  # for so long after its last MSM, the legacy twins of a constellation stay unused
_MOST_MESSAGES = 256  # of an epoch; a full sky in every kind of message takes under 100


class EpochJoiner:
    """Joins one station's observation messages of one moment into an epoch."""

    def __init__(self, near_ns: int, after_another_station: bool = False) -> None:
        self.time_ns = near_ns  # of the open epoch, or else of the last one
        self._parts: list[Measurements] = []
        self._last: Measurements | None = None
        self._closed: list[Measurements] = []
        self._false_ends: set[int] = set()  # messages that have claimed to end an epoch, and did not
        self._tags = TagReader()
        self._is_legacy: dict[System, bool] = {}
        self._msm_until_ns: dict[System, int] = {}
        # By satellite and band: phases whose source has changed since they were last seen.
        self._broken = np.full((lib.PW_SATELLITES, 10), LOST_LOCK if after_another_station else 0, np.uint8)
        self._any_broken = after_another_station
        self._warned = self._overflowed = False

    @property
    def is_open(self) -> bool:
        return bool(self._parts)

    def resume(self, near_ns: int) -> None:
        """After a break, with no epoch open."""
        self.time_ns, self._last = near_ns, None

    def add(self, message: Measurements) -> list[Epoch]:
        time_ns = self._tags.time_ns(message, self.time_ns)
        if message.system == System.GLONASS and self._tags.glonass_error_ns:
            message = message._replace(rows=b"")
        if self._last and -_LATE_NS < time_ns - self.time_ns < (0 if self._parts else 1):
            self._drop_late(message, time_ns)
            return []
        epochs = [] if self._belongs(message, time_ns) else self.close()
        self.time_ns, self._last = time_ns, message
        if len(self._parts) < _MOST_MESSAGES:
            self._parts.append(message)
        elif not self._overflowed:
            self._overflowed = True
            logging.getLogger(__name__).warning(
                "an RTCM epoch has more than the limit of %d messages; the rest are left out", _MOST_MESSAGES
            )
        if not message.more and message.number not in self._false_ends:
            epochs += self.close()
        return epochs

    def close(self) -> list[Epoch]:
        """The open epoch, whole or not, if it has any rows."""
        if not self._parts:
            return []
        self._closed, self._parts = self._parts, []
        parts = self._chosen([each for part in self._closed for each in _by_system(part)])
        rows = np.frombuffer(bytearray().join(part.rows for part in parts), OBSERVATION)
        if len({part.system for part in parts if part.number not in LEGACY}) < len(parts):
            rows = _without_repeats(rows)
        if self._any_broken:
            self._flag_broken(rows)
        return [Epoch(self.time_ns, rows)] if len(rows) else []

    def _belongs(self, message: Measurements, time_ns: int) -> bool:
        """Whether it is of the open epoch. One that only GLONASS has dated may be out by whole days."""
        if time_ns == self.time_ns:
            return True
        return (time_ns - self.time_ns) % DAY == 0 and all(part.system == System.GLONASS for part in self._parts)

    def _drop_late(self, message: Measurements, time_ns: int) -> None:
        if time_ns == self.time_ns and self._last and message not in self._closed:
            self._false_ends.add(self._last.number)
            self._last = message
        elif time_ns < self.time_ns and not self._warned:
            self._warned = True
            logging.getLogger(__name__).warning(
                "RTCM %d is tagged %g s before the messages around it; such messages are left out",
                message.number,
                (self.time_ns - time_ns) / SECOND,
            )

    def _chosen(self, parts: list[Measurements]) -> list[Measurements]:
        """The messages to use, the finest first. A constellation's rows are all MSM or all legacy."""
        with_msm = {part.system for part in parts if part.number not in LEGACY}
        chosen = []
        for part in parts:
            legacy = part.number in LEGACY
            if legacy and part.system in with_msm:
                self._msm_until_ns[part.system] = self.time_ns + _MSM_PATIENCE_NS
            if legacy and 0 < self._msm_until_ns.get(part.system, 0) - self.time_ns <= _MSM_PATIENCE_NS:
                continue
            if self._is_legacy.setdefault(part.system, legacy) != legacy:
                self._is_legacy[part.system], self._any_broken = legacy, True
                self._broken[part.system * SYSTEM_SIZE : (part.system + 1) * SYSTEM_SIZE] = LOST_LOCK
            chosen.append(part)
        return sorted(chosen, key=lambda part: (part.system, -(part.number % 10)))

    def _flag_broken(self, rows: Observations) -> None:
        places = rows["satellite"], rows["band"]
        rows["flags"] |= self._broken[places]
        has_phase = ~np.isnan(rows["phase_cycles"])
        self._broken[places[0][has_phase], places[1][has_phase]] = 0


def _by_system(message: Measurements) -> list[Measurements]:
    """The legacy messages of GPS also carry SBAS."""
    if message.number in LEGACY and message.system == System.GPS:
        rows = np.frombuffer(message.rows, OBSERVATION)
        if (is_sbas := rows["satellite"] >= SYSTEM_SIZE).any():
            sbas = message._replace(system=System.SBAS, rows=rows[is_sbas].tobytes())
            return [message._replace(rows=rows[~is_sbas].tobytes()), sbas]
    return [message]


def _without_repeats(rows: Observations) -> Observations:
    first = np.unique(signal_keys(rows), return_index=True)[1]
    return rows if len(first) == len(rows) else rows[first]
