"""docs/validation/ppp.md: real days beside RTKLIB, shorter sessions, and the daily check on made-up days."""

import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import hatanaka
import numpy as np

from edge.hub.daily_check.stability import review
from tests.support.ppp import PLATE_M_YR, esbjerg, herstmonceux, made_up_days

RTKLIB_OPTIONS = """
pos1-posmode=ppp-{mode}
pos1-soltype={direction}
pos1-frequency=l1+2
pos1-navsys=1
pos1-elmask=10
pos1-ionoopt=dual-freq
pos1-tropopt=est-ztd
pos1-sateph=precise
pos1-tidecorr=on
pos1-posopt1=on
pos1-posopt2=on
pos1-posopt3=on
pos1-posopt4=on
pos2-armode=off
ant1-anttype=*
out-solformat=xyz
out-outstat=state
file-satantfile={antennas}
file-rcvantfile={antennas}
"""


def rtklib(day, broadcast, is_kinematic):
    """Its track, and its zenith delays."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = {"day.obs": day.observations, "day.nav": broadcast}
        files |= {f"{n}.sp3": path for n, path in enumerate(day.orbits)}
        files |= {f"{n}.clk": path for n, path in enumerate(day.clocks)}
        for plain, path in files.items():
            (folder / plain).write_bytes(hatanaka.decompress(path) if path.suffix == ".gz" else path.read_bytes())
        mode, direction = ("kine", "combined") if is_kinematic else ("static", "forward")
        (folder / "options").write_text(RTKLIB_OPTIONS.format(mode=mode, direction=direction, antennas=day.antennas))
        subprocess.run(["rnx2rtkp", "-k", "options", "-o", "out", *files], cwd=folder, check=True, capture_output=True)
        states = (line.split(",") for line in (folder / "out.stat").read_text().splitlines())
        zeniths_m = {round(float(cells[2])) % 86400: float(cells[5]) for cells in states if cells[0] == "$TROP"}
        return np.loadtxt(folder / "out", comments="%", usecols=(2, 3, 4)), zeniths_m


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def sigmas_mm(position):
    return 1e3 * np.sqrt(np.diag(position.covariance_m2))


def whole_day(name, day, broadcast):
    ours, (theirs_m, zeniths_m) = day.solve(day.records()), rtklib(day, broadcast, False)
    print(f"{name} static {day.error_mm(ours.ecef_m)} sigma {sigmas_mm(ours)} RTKLIB {day.error_mm(theirs_m[-1])}")
    settled = zip(ours.track["time_ns"][240:] // 10**9 % 86400, ours.track["zenith_m"][240:], strict=True)
    gaps_m = [zenith_m - zeniths_m[second] for second, zenith_m in settled if second in zeniths_m]
    print(f"{name} zenith delay less RTKLIB's, after two hours: {1e3 * rms(gaps_m):.1f} RMS")
    track, (theirs_m, _) = day.solve(day.records(), is_kinematic=True), rtklib(day, broadcast, True)
    errors_mm = rms(day.error_mm(track.track["marker_m"])), rms(day.error_mm(theirs_m))
    print(
        f"{name} kinematic RMS {errors_mm[0]} sigma {sigmas_mm(track)} RTKLIB {errors_mm[1]} ({len(theirs_m)} epochs)"
    )
    return day.error_mm(ours.ecef_m)


def sessions(name, day):
    station, *epochs = day.records()
    for hours in (1, 2, 4, 12):
        found = [day.solve([station, *epochs[start : start + 120 * hours]]) for start in range(0, 2880, 120 * hours)]
        errors_mm = day.error_mm([position.ecef_m for position in found])
        print(f"{name} {hours} h RMS {rms(errors_mm)} sigma {rms([sigmas_mm(position) for position in found])}")


def days_to_alarm(moved_mm, seed):
    """After a quiet year; and whether it then stood until half a year had passed."""
    days = list(made_up_days(365 + 183, seed, lambda day: moved_mm(day - 364)))
    moved = [result.state == "moved" for result in review(days, [], PLATE_M_YR).results[365:]]
    return (moved.index(True) + 1, all(moved[moved.index(True) :])) if any(moved) else (math.inf, False)


def daily_check():
    states = [[each.state for each in review(list(made_up_days(3653, seed)), [], None).results] for seed in range(10)]
    alarms = sum(" ".join(run).count("suspect moved") for run in states)
    print(f"100 quiet years: {sum(run.count('suspect') for run in states)} suspect days, {alarms} alarms")
    for label, moved_mm in {
        "20 mm east": lambda day: (20 * (day > 0), 0, 0),
        "30 mm east": lambda day: (30 * (day > 0), 0, 0),
        "60 mm down": lambda day: (0, 0, -60 * (day > 0)),
        "0.5 mm a day east": lambda day: (0.5 * max(day, 0), 0, 0),
    }.items():
        days, stood = zip(*sorted(days_to_alarm(moved_mm, seed) for seed in range(20)), strict=True)
        print(f"{label}: alarm on day {days[10]} at the median and {days[-1]} at worst; it stood in {sum(stood)} of 20")
    return alarms


def main():
    np.set_printoptions(precision=1, suppress=True)
    data = Path(os.environ["PITWALL_FIELD_DATA"]).resolve()
    days = {"ESBC": esbjerg(data)} | {name: herstmonceux(data, name) for name in ("HERS", "HERT")}
    broadcasts = [*data.glob("ppp/esbjerg/*MN.rnx.gz"), *[data / "baselines/herstmonceux/brdc0010.18n"] * 2]
    esbc, *others = (whole_day(*each, broadcast) for each, broadcast in zip(days.items(), broadcasts, strict=True))
    for name in ("ESBC", "HERT"):
        sessions(name, days[name])
    false_alarms = daily_check()
    return bool(math.hypot(*esbc[:2]) > 10 or abs(esbc[2]) > 15 or np.abs(others).max() > 20 or false_alarms)


if __name__ == "__main__":
    sys.exit(main())
