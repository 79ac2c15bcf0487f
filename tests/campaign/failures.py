"""The forecast must come for walls that fail, and not for walls that do not.

Through the engine, in the simulated pit, it must be within 10% of the time left at each hundredth of the acceleration
from half way to 95%. Beyond that the time left in a short failure is a few bins of history, and the velocity runs to
infinity. Many more histories are given to the forecast directly, with made-up errors.
"""

import itertools
import sys
from typing import NamedTuple

import numpy as np

from edge.alarm.forecast import forecast
from edge.alarm.monitor import Monitor
from edge.gnss.time import DAY
from edge.simulate import Scenario
from edge.solve.settings import Settings
from tests.support import histories, pit

ONSET_S = 3 * 3600
SHARES = np.linspace(0.5, 0.95, 46)
JUDGED = [(6, 1.0), (24, 0.5), (24, 2.0), (72, 0.5), (240, 1.0)]  # hours, and the scale in metres
# These depart from a straight line by only a few sigmas at half way, so only their range has to hold the truth.
FAINT = [(10, 0.03), (24, 0.1)]
OTHER_SEEDS = range(21, 31)  # of the least clear of the judged failures, to show how near the limit it is
# The speed in mm a day before and after, the step in mm between them, and the days of each.
CHANGES = [(2, 6, 0, 5), (20, 60, 0, 2), (0, 200, 0, 1), (5, 15, 30, 2)]

HISTORIES = 100
CHECKS = np.linspace(0.05, 0.95, 19)  # shares of the time after the onset
# The most checks that may have a forecast. Those made while a wall that later slows is speeding up do not count.
SAFE = {
    histories.steady: 0.002,
    histories.two_to_six: 0.002,
    histories.new_speed: 0.002,
    histories.step: 0.002,
    histories.step_and_new_speed: 0.002,
    histories.gradual_new_speed: 0.01,
    histories.surge: 0.01,
    histories.endless: 0.1,
}
# The least forecasts whose range must hold the truth. It is stated only for a straight line of inverse velocity.
FAILING = {histories.failure: 0.9, histories.failure_after_surge: 0.9, histories.curved_failure: 0.0}


class Figures(NamedTuple):
    errors: np.ndarray  # as shares of the time left; infinite where there was no forecast
    in_range: float  # the share of the forecasts whose range held the truth


def follow(hours, scale_m, seed):
    duration_s = 3600 * hours
    scenario = Scenario(duration_s=ONSET_S + 0.96 * duration_s, seed=seed)
    motion = pit.failure(ONSET_S, duration_s, scale_m)
    monitor, due_s = Monitor(Settings()), list(ONSET_S + SHARES * duration_s)
    solutions = pit.solutions(monitor, pit.records(scenario, *pit.receivers(motion)))
    errors, held = [], []
    for solution in solutions:
        now_s = scenario.elapsed_s(solution.time_ns)
        if due_s and now_s >= due_s[0]:
            del due_s[0]
            if found := monitor.trend().forecast:
                best, earliest, latest = (scenario.elapsed_s(ns) - ONSET_S - duration_s for ns in found[:3])
                held.append(earliest <= 0 <= latest)
            errors.append(abs(best) / (ONSET_S + duration_s - now_s) if found else np.inf)
    assert not due_s
    return Figures(np.array(errors), np.mean(held) if held else 0.0)


def false_in_the_pit(old, new, step_mm, days, seed=1):
    """Whether there is a forecast, each half hour from a change of speed."""

    def motion(seconds):
        since = seconds / 86_400 - days
        moved_mm = old * (days + since) + ((new - old) * since + step_mm) * (since > 0)
        return tuple(1e-3 * moved_mm * part for part in pit.DIRECTION)

    scenario, monitor = Scenario(duration_s=2 * days * 86_400, seed=seed), Monitor(Settings())
    return [
        monitor.trend().forecast is not None
        for solution in pit.solutions(monitor, pit.records(scenario, *pit.receivers(motion)))
        if (now_s := round(scenario.elapsed_s(solution.time_ns))) % 1800 == 0 and now_s > days * 86_400
    ]


def checks(kind, seed):
    """A history; and at each check its day, and the forecast days of failure (best, earliest, latest) or NaN."""
    random = np.random.default_rng(seed)
    history, rows = kind(random), []
    for day, series, now_ns in histories.watch(history, random, CHECKS * history.after_days):
        found = forecast(series, now_ns)
        rows.append([day, *([day + (ns - now_ns) / DAY for ns in found[:3]] if found else [np.nan] * 3)])
    return history, *np.array(rows).T


def failures_in_the_pit():
    print("hours  scale_m  seed  worst_error  in_range  within_10%_from")
    cases = [*itertools.product(JUDGED + FAINT, (1, 2, 3)), *itertools.product([JUDGED[1]], OTHER_SEEDS)]
    for (hours, scale_m), seed in cases:
        errors, in_range = follow(hours, scale_m, seed)
        good_from = np.append(SHARES, np.nan)[np.flatnonzero(errors > 0.1).max(initial=-1) + 1]
        holds = in_range >= 0.8 and (errors.max() <= 0.1 or (hours, scale_m) in FAINT or seed in OTHER_SEEDS)
        yield f"{hours:5} {scale_m:8} {seed:5} {errors.max():12.1%} {in_range:9.0%} {good_from:16.0%}", holds


def changes_in_the_pit():
    print("mm_per_day  step_mm  checks  forecasts")
    for old, new, step_mm, days in CHANGES:
        given = false_in_the_pit(old, new, step_mm, days)
        yield f"{old:3} to {new:3} {step_mm:8} {len(given):7} {sum(given):10}", bool(given) and not any(given)


def safe_histories():
    print(f"{'does not fail':20} histories  while_rising  checks  longest_after_h")
    for kind, most in SAFE.items():
        late, rising, longest_h = [], 0, 0.0
        for history, days, best, *_ in (checks(kind, seed) for seed in range(HISTORIES)):
            is_given, since = np.isfinite(best), days - history.rising_days
            late.append(is_given[since > 0])
            rising += is_given[since <= 0].any()
            longest_h = max(longest_h, 24 * since[is_given].max(initial=0))
        share = np.concatenate(late).mean()
        yield f"{kind.__name__:20} {sum(map(any, late)):9} {rising:13} {share:7.2%} {longest_h:16.1f}", share <= most


def failing_histories():
    print(f"{'fails':20} missed  stands_from: median  90%  error: median  90%  in_range  fails_sooner")
    for kind, least in FAILING.items():
        starts, errors, held, sooner = [], [], [], []
        for history, days, best, earliest, latest in (checks(kind, seed) for seed in range(HISTORIES)):
            end, is_given = history.after_days, np.isfinite(best)
            starts.append(np.append(days / end, 1)[np.flatnonzero(~is_given).max(initial=-1) + 1])
            errors += list((abs(best - end) / (end - days))[is_given])
            held += list(((earliest <= end) & (end <= latest))[is_given])
            sooner += list((end < earliest)[is_given])
        missed = starts.count(1)
        spreads = "{:20.0%} {:4.0%} {:14.1%} {:4.0%}".format(
            *np.percentile(starts, (50, 90)), *np.percentile(errors, (50, 90))
        )
        line = f"{kind.__name__:20} {missed:6} {spreads} {np.mean(held):9.0%} {np.mean(sooner):13.0%}"
        yield line, missed <= 0.02 * HISTORIES and np.median(starts) <= 0.5 and np.mean(held) >= least


def main():
    failed = False
    for trial in (safe_histories, failing_histories, changes_in_the_pit, failures_in_the_pit):
        for line, holds in trial():
            failed |= not holds
            print(line, "" if holds else "FAILS", flush=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
