"""Choose the FITTED constants of native/src/tuning.h, leaving one recording out, and judge each choice on that one.

    python -m tests.campaign.tuning [TRIALS]

Each trial multiplies or divides every constant by the same factor, at random, and stages the movements of detect.py and
the forest cases. The logarithm of each figure is fitted as linear in the logarithms of the constants. The choice is
what brings the fitted figures nearest to their aims, at a price for each change. With no trials it only prints how the
table as it stands does at pairs that it was not fitted to.
"""

import sys
from multiprocessing import Pool

import numpy as np

from tests.support import tunable

lib = tunable.load()

from tests.support import staged_sites  # noqa: E402

START = {name: getattr(lib, name) for name in tunable.FITTED}
RECORDINGS = {"Herstmonceux": ("open", "pit"), "Paris": ("far", "far-pit"), "La Jolla": ("steep", "rough")}
RECORDINGS["Rosalia"] = ("forest",)
SPREAD, PRICE = 0.3, 0.6
AIMS = {  # each a little inside its limit, and its weight: safety first
    "still_sigmas": (3.5, 3),
    "blind_share": (0.002, 1),
    "creep_sigmas": (1.9, 10),  # that nine errors in ten are within
    "sigma_over_rms": (1.87, 8),
    "alarm_delay_ratio": (1.0, 0.6),
    "rms_ratio": (0.8, 0.5),
    "worst_rms_ratio": (1.4, 0.7),
    "share_of_limit": (0.9, 3),
}
FOREST_CASES = (  # accept.py's, with their limits of RMS in mm and of delay in hours
    ("none", 24, (1, 1, -1), (4, 4, 7), None),
    ("step:30", 15, (1, 1, -1), None, 1 / 3),
    ("creep:60", 10, (1, 1, -2), (4, 4, 7), 8),
    ("failure:8", 12, (1, 1, -1), (6, 6, 9), 4.5),
)


def forest_figures():
    forest, found = staged_sites.site("forest"), {}
    forest.most_sigmas = 0.0
    for motion, start_h, direction, rms_mm, delay_h in FOREST_CASES:
        truth_mm = forest.moved_mm(motion, start_h, direction)
        seconds, moved_mm, _, alarms = forest.solve(truth_mm, 0 * forest.hours)
        hours = (seconds - forest.seconds[0]) / 3600
        errors_mm = (moved_mm - truth_mm[np.searchsorted(forest.seconds, seconds - 0.1)])[hours > 6]
        errors_mm -= np.median(errors_mm[hours[hours > 6] < start_h], axis=0)
        if rms_mm:
            found[f"{motion} RMS share_of_limit"] = max(np.sqrt(np.mean(errors_mm**2, axis=0)) / rms_mm)
        if delay_h:
            raised_h = ([*alarms, forest.seconds[-1]][0] - forest.seconds[0]) / 3600
            found[f"{motion} delay share_of_limit"] = max(raised_h - start_h, 0.1) / delay_h
    return found | {"still_sigmas": forest.most_sigmas}


def figures(name, **changes):
    return forest_figures() if name == "forest" else staged_sites.figures(name, **changes)


def set_constants(changes):
    for (name, value), change in zip(START.items(), changes, strict=True):
        setattr(lib, name, value * np.exp(change))


def trial(number):
    """Trials come in opposite pairs. To halve the work, each pair takes one of a site's two starting hours."""
    changes = SPREAD * (-1) ** number * np.random.default_rng(number // 2).choice([-1, 1], len(START))
    set_constants(changes)
    half, found = number // 2 % 2, {}
    for name in sum(RECORDINGS.values(), ()):
        hours = staged_sites.SITES.get(name, {}).get("start_hours", [])[half : half + 1]
        each = figures(name, seed=half, restarts=0, start_hours=hours)
        found |= {(name, key): value for key, value in each.items() if key.split()[-1] in AIMS}
    return [1, half - 0.5, *changes], found


def _logarithm(value):
    return np.log(min(value, 10) + 0.002)


def choose(trials, sites):
    keys = [key for key in trials[0][1] if key[0] in sites]
    design = np.array([row for row, _ in trials])
    seen = np.array([[_logarithm(found[key]) for key in keys] for _, found in trials])
    fit = np.linalg.solve(design.T @ design + np.diag([0, 0, *[1.5] * len(START)]), design.T @ seen)
    aims, weights = np.transpose([AIMS[key.split()[-1]] for _, key in keys])
    excess, slopes = fit[0] - [_logarithm(aim) for aim in aims], fit[2:]
    changes = np.zeros(len(START))
    for _ in range(5000):
        beyond = (1 + np.tanh((excess + changes @ slopes) / 0.1)) / 2
        changes -= 0.005 * (slopes @ (weights * beyond) + 2 * PRICE * changes)
    return changes


def judge(name, changes):
    set_constants(changes)
    return f"{name}: " + ", ".join(f"{key} {value:.3g}" for key, value in figures(name).items())


def main():
    count, fitted = int(sys.argv[1]) if sys.argv[1:] else 80, sum(RECORDINGS.values(), ())
    for name in fitted if count else ():
        staged_sites.site(name)
    with Pool(2) as pool:
        if count:
            trials = pool.map(trial, range(count), 1)
            choices = {out: choose(trials, set(fitted) - set(names)) for out, names in RECORDINGS.items()}
            jobs = [(name, choices[out]) for out, names in RECORDINGS.items() for name in names]
            print("Each site, by the constants chosen without its recording:", *pool.starmap(judge, jobs, 1), sep="\n")
            for name, factors in zip(START, np.exp(list(choices.values())).T, strict=True):
                print(f"{name:20} times {np.round(factors, 2)}, in the mean {np.exp(np.log(factors).mean()):.2f}")
        jobs = [(name, np.zeros(len(START))) for name in staged_sites.UNSEEN]
        print("Other pairs, by the table as it stands:", *pool.starmap(judge, jobs, 1), sep="\n")


if __name__ == "__main__":
    main()
