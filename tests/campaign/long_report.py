"""A report on many simulated days at 1 Hz must take little more memory than one on a day, and show a lone peak.

    python -m tests.campaign.long_report [DAYS [FILE.html]]

One simulated hour of observations is repeated, as simulating a month would take longer than reporting on it.
"""

import resource
import sys
import time
from collections import deque
from pathlib import Path

import numpy as np

from edge.gnss.records import AlarmRecord, Epoch, Solution
from edge.gnss.time import HOUR, SECOND
from edge.simulate import Receiver, Scenario, simulate
from edge.survey.report.data import OWN, ReportData, SolutionSeries
from edge.survey.report.page import page
from edge.survey.signal_quality import SignalQuality

SCENARIO = Scenario(duration_s=3600)
PEAK_MM = 61.0
MOST_GROWTH_MB = 60


def hours_on(days):
    return [hour for hour in range(24 * days) if not 0.30 < hour / (24 * days) < 0.36]


def records(days, hour_of_records):
    yield from (record for record in hour_of_records if not isinstance(record, Epoch))
    epochs = [record for record in hour_of_records if isinstance(record, Epoch)]
    for hour in hours_on(days):
        yield from (Epoch(time_ns + hour * HOUR, rows) for time_ns, rows in epochs)


def solutions(days):
    random = np.random.default_rng(0)
    for hour in hours_on(days):
        share = hour / (24 * days) + np.arange(3600) / (86_400 * days)
        moved_mm = np.outer(40 * np.maximum(share - 0.5, 0) ** 2, [3, 1, -2]) + random.normal(0, 0.3, (3600, 3))
        moved_mm[0, 0] = PEAK_MM if hour == 3 * days else moved_mm[0, 0]
        for second, moved_m in enumerate((moved_mm / 1e3).tolist()):
            time_ns = SCENARIO.start_ns + hour * HOUR + second * SECOND
            ok = Solution(time_ns, "ok", 15, (120.0, -80.0, -30.0), (6e-4, 7e-4, 1.2e-3), tuple(moved_m))
            yield Solution(time_ns, "no-reference") if hour % 100 == 17 else ok


def report(days, hour_of_records):
    start_s, series, quality = time.process_time(), SolutionSeries(), SignalQuality(10)
    deque(map(series.add, solutions(days)), maxlen=0)
    deque(quality.measure(records(days, hour_of_records)), maxlen=0)
    alarm = AlarmRecord(SCENARIO.start_ns + 17 * days * HOUR, "movement", "raised", {"threshold_mm": 5.0})
    html = page(ReportData("W01", "simulated", series, quality, [(OWN, alarm)]), series.sampling.last_ns)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    cost = f"{time.process_time() - start_s:.0f} CPU-seconds, peak {peak_mb:.0f} MB"
    print(f"{days} days, {series.sampling.count} epochs: {cost}, a page of {len(html) / 1e6:.1f} MB", flush=True)
    return html, peak_mb


def main():
    hour_of_records = list(simulate(SCENARIO, Receiver("rover", interval_s=1, slips_per_hour=0.2)))
    _, day_mb = report(1, hour_of_records)
    html, long_mb = report(int(sys.argv[1]) if sys.argv[1:] else 30, hour_of_records)
    if sys.argv[2:]:
        Path(sys.argv[2]).write_text(html, encoding="utf-8")
    sys.exit(long_mb - day_mb > MOST_GROWTH_MB or f"east {PEAK_MM:+.1f} mm" not in html)


if __name__ == "__main__":
    main()
