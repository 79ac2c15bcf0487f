"""The promises that a soak is held to. Each check gives its figures and adds what is broken."""

import math
import re
from collections import Counter
from itertools import pairwise
from statistics import median

import numpy as np

from edge.formats.tables.output import format_row
from edge.gnss.time import parse_utc
from tests.support.soak.plan import (
    BLANK,
    BOXES,
    DAY,
    DEAD,
    FULL,
    HOUR,
    HUB,
    INTERVAL_S,
    MONITOR,
    MOVE,
    OLD,
    ON_ANOTHER_CARD,
    REFERENCE,
    STANDBY,
    TURN,
)

MOST_GROWTH_MB = 2.0  # from the second quarter of the calm to the last
LONGEST_DELAY = HOUR // 4  # of epochs with a reference, from when a slide is complete to its alarm
LONGEST_COLD_DELAY = HOUR  # on a card that lacks the filters' state, and must prove a fix anew
REJOINING = 20  # epochs after an outage in which the reference may still be missed
MOST_SIGMAS = 6.0  # of an `ok` solution's error: what the alarm takes for movement
LONGEST_CHANGE = 5  # epochs with no position, when the standby takes over or hands back
LARGEST_STEP_MM = 3.0  # at such a change
_UNFORESEEN = r"Traceback.*|.*(?:damaged(?!/)|(?<!changed or )started again).*"
_WITHHELD = 5  # epochs in which a monitor that has been moved checks that its reference has not
_CATCHING_UP = 10  # epochs after a step
_NO_DATA = 120 // INTERVAL_S  # epochs with no position


class Verdict:
    def __init__(self, plan, found):
        self.figures, self.faults, self._plan, self._found = {}, [], plan, found
        self._solutions = {plan.epoch_at(each.time_ns): each for each in found.hub_solutions}
        for check in (
            self._troubles,
            self._usage,
            self._archive,
            self._gaps,
            self._slides,
            self._silence,
            self._truth,
            self._standby,
            self._office,
        ):
            check()

    def _require(self, what, exceptions):
        if exceptions := sorted(exceptions):
            self.faults.append(f"{what}: {len(exceptions)}, such as {exceptions[:8]}")

    def _records(self, origin, change, name=None):
        records = (record for source, record in self._found.hub_alarms if source == origin and record.change == change)
        return [(self._plan.epoch_at(each.time_ns), each.name) for each in records if name in (None, each.name)]

    def _troubles(self):
        self.figures |= Counter(f"{each.kind}s" for each in self._plan.episodes) | self._found.counts
        for name, text in self._found.messages.items():
            for child in re.findall(
                r"pitwall: (the [a-z ]+): \S+: cannot be written", text
            ):  # which ends it, by design
                text = text.replace(f"{child} ended with status 1, and is started again", "", 1)
            self._require(f"{name} met the unforeseen", re.findall(_UNFORESEEN, text))
        refused = [name for name, text in self._found.messages.items() if "cannot be written" in text]
        self.figures["had writes refused"] = ", ".join(refused)
        self._require("the full card refused nothing", {MONITOR} - {*refused})

    def _usage(self):
        """Medians of quarters of the calm. The first is left out, as caches fill in it."""
        calm = self._plan.calm
        for name, samples in self._found.usage.items():
            quarters = [[usage for at, usage in samples if 4 * (at - calm.start) // len(calm) == n] for n in range(4)]
            if not all(quarters):  # a full disk ends a child for half a minute, which may be hours of a quick run
                machine, _, child = name.partition(", ")
                was_refused = child and re.search(f"{child}: \\S+: cannot be written", self._found.messages[machine])
                self._require(f"{name} was away", [[*map(len, quarters)]] * (not was_refused))
                continue
            memory_mb, descriptors, threads = zip(
                *(map(median, zip(*each, strict=True)) for each in quarters), strict=True
            )
            self.figures[f"{name}: MB"] = " ".join(f"{each:.1f}" for each in memory_mb)
            self.figures[f"{name}: descriptors; threads"] = f"{descriptors}; {threads}"
            self._require(f"{name} leaks memory", [memory_mb] * (memory_mb[3] - memory_mb[1] > MOST_GROWTH_MB))
            self._require(f"{name} leaks descriptors", [descriptors] * (descriptors[3] > max(descriptors[:2]) + 1))
            self._require(f"{name} leaks threads", [threads] * (threads[3] > max(threads[:2])))

    def _archive(self):
        found, solved = self._found, [self._plan.epoch_at(each.time_ns) for each in self._found.hub_solutions]
        lists = [("solutions", MONITOR, solved), *((f"epochs of {n}", n, found.hub_epochs[n]) for n in BOXES)]
        for what, name, epochs in lists:
            lost = found.fed[name] - set(epochs)
            self.figures[f"{what} at the hub"] = f"{len(epochs)}, and {len(lost)} lost"
            self._require(f"{what} are missing at the hub", lost - found.at_risk[name])
            self._require(f"{what} are doubled at the hub", (at for at, count in Counter(epochs).items() if count > 1))
            self._require(f"{what} are invented", set(epochs) - found.fed[name])
        self._require("solutions and raw epochs disagree", set(solved) ^ set(found.hub_epochs[MONITOR]))
        copies = ((at, each, self._solutions.get(at)) for at, each in found.box_solutions.items())
        self._require(
            "the hub's rows are not the box's", (at for at, a, b in copies if not b or format_row(a) != format_row(b))
        )
        told, made = (Counter(map(repr, records)) for records in (self._box_alarms_at_hub(), found.box_alarms))
        self._require("the hub's alarm records are not the box's", (told - made) + (made - told))
        self.figures["alarm records at the hub"] = told.total()

    def _box_alarms_at_hub(self):
        return [record for origin, record in self._found.hub_alarms if origin == "box"]

    def _gaps(self):
        plan, found = self._plan, self._found
        alone = {at for at, each in self._solutions.items() if each.state == "no-reference"}
        alone -= {at for each in plan.of_kind(MOVE) for at in range(each.end, each.end + _WITHHELD)}
        self._require("the reference came and was not used", alone & found.relayed)
        self._require("the reference stayed away", (at for at in alone if not self._follows_outage(at, REJOINING)))
        blind = {at for at in self._solutions if plan.is_off(at, REFERENCE) and plan.is_off(at, STANDBY)}
        self._require("there is a position with no reference", (at for at in blind if self._solutions[at].enu_m))
        datum = min(self._records("box", "set"), default=(plan.epochs,))[0]
        in_gaps = {
            at for at in alone if at > datum and any(alone.issuperset(range(at - n, at - n + 4)) for n in range(4))
        }
        late = {plan.epoch_at(each.time_ns) for each in found.hub_late}
        self._require("gaps are not solved late", (in_gaps & set(found.hub_epochs[REFERENCE])) - late)
        self.figures["solved late"] = len(late)

    def _follows_outage(self, epoch, count):
        return epoch < count or any(
            each.kind not in (FULL, TURN) and each.meets(epoch - count, epoch + 6) for each in self._plan.episodes
        )

    def _slides(self):
        slides = self._plan.slides
        for origin in ("box", "late", "network"):
            raised = (each for each in self._records(origin, "raised") if each[1] != "no-data")
            false = (each for each in raised if not any(s.first <= each[0] <= s.reset for s in slides))
            self._require(f"false alarms of origin {origin}", false)
        for slide in slides:
            name = f"{slide.kind}, {1e3 * slide.size_m:g} mm on day {slide.first / DAY:.1f}"
            changes = [
                (self._plan.epoch_at(record.time_ns), record.change)
                for record in self._box_alarms_at_hub()
                if record.name in ("movement", "datum")
                and record.evidence.get("kind") != "reference"
                and slide.first <= self._plan.epoch_at(record.time_ns) <= slide.reset + 30
            ]
            story = sorted(change for _, change in changes)
            self._require(
                f"{name}: wrong records", [changes] * (story != ["acknowledged", "cleared", "raised", "reset"])
            )
            if at := next((at for at, change in changes if change == "raised"), None):
                delay = len(self._found.relayed.intersection(range(slide.end, at)))
                longest = LONGEST_COLD_DELAY if slide.kind in ON_ANOTHER_CARD else LONGEST_DELAY
                self._require(f"{name}: raised late", [delay] * (delay > longest))
                moved_mm = 1e3 * math.hypot(*slide.movement(at * INTERVAL_S))
                self.figures[name] = f"raised at {moved_mm:.0f} mm, after {delay * INTERVAL_S} s with a reference"
                standing = (self._solutions.get(each) for each in range(at, slide.reset))
                self._require(f"{name}: hidden", (s.time_ns for s in standing if s and s.alarm in ("none", "no-data")))

    def _silence(self):
        raised = [at for at, _ in self._records("box", "raised", "no-data")]
        self._require("false no-data alarms", (at for at in raised if not self._follows_outage(at, 2 * REJOINING)))
        placed = sorted(at for at, each in self._solutions.items() if each.enu_m)
        gaps = [(a, b) for a, b in pairwise([0, *placed, self._plan.epochs]) if b - a > _NO_DATA + 1]
        cleared = [at for at, _ in self._records("box", "cleared", "no-data")]
        spans = [(at, min((each for each in cleared if each >= at), default=math.inf)) for at in raised]
        away = self._plan.of_kind(BLANK, OLD, MOVE)  # the hub's to raise, or by order nobody's
        spans += [(each.first, each.end + REJOINING) for each in away]
        self._require("silence raised no alarm", (gap for gap in gaps if not any(r <= gap[1] <= c for r, c in spans)))
        self._require("no-data still stands", (first for first, end in spans if end == math.inf))
        self.figures["no-data alarms"] = len(raised)

    def _truth(self):
        """Of the displacement since the last datum."""
        plan, errors_m, sigmas_m, epochs = self._plan, [], [], []
        records = (each for each in self._box_alarms_at_hub() if each.change in ("set", "reset"))
        datums = {plan.epoch_at(each.time_ns): np.divide(each.evidence["sigma_mm"], 1e3) for each in records}
        for at, each in self._solutions.items():
            if each.state == "ok" and not any(0 <= at - slide.first < _CATCHING_UP for slide in plan.slides):
                zero = max((datum for datum in datums if datum <= at), default=min(datums))
                moved_m = np.subtract(plan.motion(at * INTERVAL_S), plan.motion(zero * INTERVAL_S))
                errors_m.append(each.displacement_m - moved_m)
                sigmas_m.append(np.hypot(each.sigma_m, datums[zero]))
                epochs.append(at)
        sigmas = np.linalg.norm(np.divide(errors_m, sigmas_m), axis=1)
        self._require("`ok` solutions are wrong", np.compress(sigmas > MOST_SIGMAS, epochs).tolist())
        share = sum(self._solutions[at].state == "ok" for at in self._found.relayed & self._solutions.keys())
        share /= len(self._found.relayed)
        self._require("too few solutions are `ok`", [share] * (share < 0.9))
        self.figures["`ok`, of epochs with a reference"] = f"{share:.1%}"
        self.figures["their RMS error, mm"] = (1e3 * np.sqrt(np.mean(np.square(errors_m), axis=0))).round(1).tolist()
        self.figures["their worst error, sigmas"] = round(float(sigmas.max()), 1)

    def _standby(self):
        """It takes over soon, hands back, and puts no step into the series."""
        for dead, turn in zip(self._plan.of_kind(DEAD), self._plan.of_kind(TURN), strict=True):
            fit = {at: each for at, each in self._solutions.items() if each.state == "ok" and turn.meets(at, at)}
            changes = [at for at in self._found.changes if dead.first - 1 <= at < turn.end]
            self._require("the monitor did not change over and back", [changes] * (len(changes) != 2))
            for at in changes:
                before, after = max(each for each in fit if each < at), min(each for each in fit if each >= at)
                step_mm = 1e3 * math.dist(fit[before].displacement_m, fit[after].displacement_m)
                self._require("a change of reference took too long", [at] * (after - before - 1 > LONGEST_CHANGE))
                self._require("a change of reference left a step", [step_mm] * (step_mm > LARGEST_STEP_MM))
                said = f"a step of {step_mm:.1f} mm, and {after - before - 1} epochs not `ok`"
                self.figures[f"change of reference on day {at / DAY:.2f}"] = said

    def _office(self):
        """People are told of each slide and of nothing else, and the network solution keeps up."""
        plan, told = self._plan, {}
        for at, notice in self._found.told:
            if notice["change"] in ("raised", "passed") and notice["level"] > 0:
                told.setdefault((plan.epoch_at(parse_utc(notice["raised_utc"])), notice["alarm"]), at)
        false = (
            (raised, name)
            for (raised, name), at in told.items()
            if name != "hub-fault"
            and not any(slide.first <= raised <= slide.reset for slide in plan.slides)
            and not (name == "network-stale" and plan.during(at, REFERENCE, DEAD))  # it is the network's only one
        )
        self._require("people were woken for nothing", false)
        for slide in plan.slides:
            times = [
                at for (raised, name), at in told.items() if slide.first <= raised <= slide.reset and name == "movement"
            ]
            self._require("nobody was told of a slide", [slide.first] * (not times))
            if "hub's disk" in slide.kind:
                ends = [
                    each.end for each in plan.of_kind(FULL) if each.who == HUB and each.meets(slide.first, slide.end)
                ]
                self._require(
                    "a full disk held up a message", (min(times) for end in ends if times and min(times) > end)
                )
        self._require(
            "the network solution is behind", [self._found.network_end] * (self._found.network_end < plan.epochs - HOUR)
        )
        self.figures["notices sent"] = len(self._found.told)
        self.figures["slides that the network saw"] = len(self._records("network", "raised", "movement"))
