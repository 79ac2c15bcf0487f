"""The rows of docs/validation/accuracy.md that come from `pitwall rehearse`. No case may raise a false alarm.

    python -m tests.campaign.accuracy [--draw] [SITE...]

`--draw` draws docs/validation/accuracy.png anew. RTKLIB's rows need rnx2rtkp.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from edge.cli import main as pitwall
from edge.cli import rehearse as command
from edge.formats.files.reader import read_records
from edge.formats.rinex.export import write_rinex
from edge.gnss.time import HOUR, MINUTE, SECOND, from_week
from edge.survey import figures
from edge.survey.look_angles import LookAngles
from edge.survey.outputs import by_axis, duration, share
from edge.survey.rehearse import score, staged

DOCS = Path(__file__).parents[2] / "docs"
HERSTMONCEUX = ("herstmonceux/hers0010.18O", "herstmonceux/hert0010.18O", "herstmonceux/brdc0010.18n")
PARIS = ("paris/ignf313z.23o", "paris/pana313z.23o", "paris/ignf313z.23n")
PIT = ["--horizon", DOCS / "pit-horizon.csv", "--zenith-cycle", 10, "--troposphere", "estimate"]
SITES = {
    "open": (HERSTMONCEUX, []),
    "pit": (HERSTMONCEUX, PIT),
    "2.5km": (PARIS, []),
    "2.5km-pit": (PARIS, PIT),
    "6.6km": (("paris/ignf313z.23o", "paris/opmt313z.23o", "paris/ignf313z.23n"), []),
    "8.7km": (("paris/ignf313z.23o", "paris/vity313z.23o", "paris/ignf313z.23n"), []),
    "forest": (("rosalia/ROSR/*", "rosalia/ROSA/*", "rosalia/COD0*.SP3"), ["--settle", 6]),
    "rim": (("REF.rnx", "RIM.rnx", "REF.nav"), []),
    "deep": (("REF.rnx", "DEEP.rnx", "REF.nav"), []),
}
SIMULATED = {"rim", "deep"}  # from docs/deep-pit.toml
STAGE_TEST = "--stage-test --start 12"
TRIPLE = f"{STAGE_TEST} --engine td --process-noise 0.4 --settle 3"
FAR_CREEP, SINKING = "--creep 100 --start 3 --direction 1 1 -1", "--creep 240 --start 2 --direction 0 0 -1"
FOREST_STEP = "--step 30 --start 15 --direction 1 1 -1"
SPEEDS_MM_PER_DAY = (72, 720, 7200, 72_000)
CASES = [
    ("open", ""),
    ("open", STAGE_TEST),
    ("open", TRIPLE),
    *(("open", f"--step {size_mm} --start 12 --direction 1 1 -1") for size_mm in (500, 50, 10)),
    ("open", "--creep 20 --start 6 --direction 2 1 -1"),
    ("open", "--failure 10 --start 12 --direction 1 1 -1"),
    ("open", "--creep 300 --start 12 --direction 0 0 -1"),
    ("pit", STAGE_TEST),
    ("2.5km", ""),
    ("2.5km", FAR_CREEP),
    ("2.5km", SINKING),
    ("2.5km-pit", SINKING),
    ("2.5km", "--step 20 --start 5 --direction 0 0 -1"),
    ("6.6km", ""),
    ("8.7km", ""),
    ("8.7km", "--creep 100 --start 3 --direction 1 1 -1"),
    ("forest", ""),
    ("forest", FOREST_STEP),
    ("forest", "--creep 60 --start 10 --direction 1 1 -1"),
    ("forest", "--failure 8 --start 12 --direction 1 1 -1"),
    *(
        (site, f"--creep {speed} --start 4 --direction 1 1 -1")
        for site in ("rim", "deep")
        for speed in SPEEDS_MM_PER_DAY
    ),
    *(("deep", f"--creep {speed} --start 4 --direction 0 0 -1") for speed in (2400, 240)),
]
BESIDE_RTKLIB = [("open", ""), ("open", STAGE_TEST), ("pit", STAGE_TEST)]
BESIDE_RTKLIB += [("2.5km", ""), ("2.5km", FAR_CREEP), ("2.5km-pit", SINKING)]
DRAWN = {
    "Open sky, 25 mm in steps": ("open", STAGE_TEST),
    "2.5 km, 100 mm a day": ("2.5km", FAR_CREEP),
    "Under forest, one step of 30 mm": ("forest", FOREST_STEP),
}


def arguments(site, flags, simulated):
    patterns, words = SITES[site]
    folder = simulated if site in SIMULATED else Path(os.environ["PITWALL_FIELD_DATA"]) / "baselines"
    for flag, pattern in zip(("--reference", "--rover", "--orbits"), patterns, strict=True):
        words = [*words, flag, *sorted(folder.glob(pattern))]
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return parser.parse_args([*map(str, words), *flags.split(), *(["--staged-only"] if flags else [])])


def rtklib_run(args, run):
    """`rnx2rtkp -p 2 -m 10` on the same staged records: its fixed epochs, through a 15 minute running median."""
    look_angles = LookAngles()
    for record in read_records(args.orbits):
        look_angles.add_orbit(record)
    with tempfile.TemporaryDirectory() as scratch:
        rover = Path(scratch) / "rover.obs"
        write_rinex(staged(read_records(args.rover), run.stage, look_angles), rover, None, version="2.11")
        words = ["rnx2rtkp", "-p", "2", "-m", "10", "-a", rover, *args.reference, *args.orbits]
        rows = np.loadtxt(subprocess.run(words, check=True, capture_output=True).stdout.splitlines(), comments="%")
    rows = rows[rows[:, 5] == 1]
    times_ns = np.array([from_week(int(week), seconds) for week, seconds in rows[:, :2]])
    position_mm = np.full_like(run.position_mm, np.nan)
    for time_ns in times_ns:
        recent = rows[(time_ns - 15 * MINUTE < times_ns) & (times_ns <= time_ns), 2:5]
        position_mm[np.abs(run.times_ns - time_ns).argmin()] = 1e3 * np.median(recent, axis=0)
    return run._replace(position_mm=position_mm, alarms=[])


def figures_of(result):
    seen = "" if result.seen_s is None else duration(result.seen_s)
    return f"{by_axis(result.rms_mm)} | {seen} | {share(result.ok_share)} | {result.worst_mm:.0f} mm"


def row_of(rehearsal):
    run, result, alarm = rehearsal.run, rehearsal.score, " | "
    if rehearsal.outcomes:
        raised_ns, moved_mm = rehearsal.outcomes[0][1:3]
        after = duration(((raised_ns or run.times_ns[-1]) - result.onset_ns) / SECOND)
        alarm = f"{'' if raised_ns else 'None in '}{after} | {moved_mm:.0f} mm"
    sigma_mm = np.nanmedian(run.sigma_mm[run.times_ns >= (result.onset_ns or result.from_ns), 2])
    return f"{figures_of(result)} | {sigma_mm:.0f} mm | {by_axis(result.within_two_sigma, '.0%')} | {alarm}"


def draw(rehearsals, rtklib, path):
    with figures.drawing(9, 6.6) as figure:
        rows = figure.subplots(len(DRAWN), 2)
        for panels, (title, case) in zip(rows, DRAWN.items(), strict=True):
            own = rehearsals[case]
            hours = (own.run.times_ns - own.run.times_ns[0]) / HOUR
            lines = {
                "RTKLIB, 15 min median": (rtklib.get(case), "#aaa"),
                "Pitwall --engine td": (rehearsals["open", TRIPLE][:2] if case[0] == "open" else None, figures.ORANGE),
                "Pitwall": (own[:2], figures.BLUE),
            }
            for panel, axis in zip(panels, (0, 2), strict=True):
                for label, (scored, colour) in lines.items():
                    if scored:
                        moved_mm = scored[0].position_mm[:, axis] - scored[1].zero_mm[axis]
                        panel.plot(hours, moved_mm, color=colour, lw=0.8, label=label)
                panel.plot(hours, own.run.truth_mm[:, axis], color="black", label="Truth")
                if raised_ns := own.outcomes[0].raised_ns:
                    raised = (raised_ns - own.run.times_ns[0]) / HOUR
                    panel.axvline(raised, color=figures.RED, linestyle=":", label="movement alarm")
                panel.set(title=f"{title}: {figures.AXES[axis].lower()}", ylabel="mm", xlim=(0, hours[-1]))
        for panel in rows[-1]:
            panel.set(xlabel="hours")
        figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figures.save(figure, path, "png")


def main(scratch):
    sites = [word for word in sys.argv[1:] if word != "--draw"] or list(SITES)
    if not set(sites) <= set(SITES) or ("--draw" in sys.argv and set(sites) != set(SITES)):
        sys.exit(f"the sites are {', '.join(SITES)}, and --draw needs them all")
    if set(sites) - SIMULATED and not os.environ.get("PITWALL_FIELD_DATA"):
        sys.exit("the real sites need PITWALL_FIELD_DATA")
    if set(sites) & SIMULATED and pitwall(["simulate", str(DOCS / "deep-pit.toml"), "--out", str(scratch)]):
        sys.exit(1)
    rehearsals, rtklib, false_alarms = {}, {}, 0
    print("Site | Flags | RMS | Seen | Solutions | Largest error | Sigma in height | Within 2 sigmas | Alarm | Moved")
    for case in (case for case in CASES if case[0] in sites):
        args = arguments(*case, scratch)
        rehearsal = rehearsals[case] = command.rehearse(args)
        false = [each for each in rehearsal.before + (rehearsal.unmoved or []) if each.name != "no-data"]
        false_alarms += len(false)
        print(
            f"{case[0]} | {case[1] or 'still'} | {row_of(rehearsal)}", *(["FALSE ALARM"] if false else []), flush=True
        )
        if case in BESIDE_RTKLIB and shutil.which("rnx2rtkp"):
            run = rtklib_run(args, rehearsal.run)
            rtklib[case] = run, score(run, args.settle)
            print(f"{case[0]} | the same by RTKLIB | {figures_of(rtklib[case][1])}", flush=True)
    if "--draw" in sys.argv:
        draw(rehearsals, rtklib, DOCS / "validation/accuracy.png")
    sys.exit(false_alarms > 0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
