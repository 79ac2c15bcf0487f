"""The whole network, tick by tick: a causal, deterministic function of the stations' records."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from edge.alarm.orders import Order
from edge.alarm.rules import Rules
from edge.gnss.coordinates import Vector, vector
from edge.gnss.records import AlarmRecord, Epoch, Record, Solution, Station
from edge.network.baseline import MonitoredBaseline, line_key, with_tuples
from edge.network.congruence import AlarmChanges
from edge.network.frame import NetworkFrame, VirtualAntenna
from edge.network.inputs import Receivers, Tick
from edge.network.plan import NamedBaseline, NetworkPlan
from edge.network.reference_filter import VirtualReference
from edge.network.reference_network import ReferenceNetwork
from edge.solve.checkpoint import CheckpointError
from edge.solve.orbits import OrbitStore

_ALONE = {"reason": "no other reference is in use to survey it from; reset the monitors instead"}


class NetworkRow(NamedTuple):
    """One row of the network's solution."""

    name: str  # of a station or a watched baseline
    solution: Solution
    references: tuple[str, ...] = ()  # that the position rests on
    note: str = ""  # what the tests of the references have found


class Network:
    """Solves the references together, each monitor against its virtual reference, and any further baselines."""

    def __init__(self, plan: NetworkPlan, frame: NetworkFrame | None = None) -> None:
        self.plan, self.frame, self.orbits = plan, frame or NetworkFrame(), OrbitStore()
        if plan.settings.reference_position_m:
            self.frame.places_m.setdefault(plan.references[0], plan.settings.reference_position_m)
        self.receivers = Receivers(plan.settings, self.orbits, self.frame.places_m)
        self.references = ReferenceNetwork(plan, self.frame, self.orbits, self.receivers)
        self.changes = AlarmChanges()
        self.time_ns = 0
        self.monitors: dict[str, tuple[MonitoredBaseline, VirtualReference]] = {}
        self.spans: dict[NamedBaseline, MonitoredBaseline] = {}
        self._revisions: Mapping[str, Sequence[tuple[int, Rules]]] = {}
        self._open_lines()

    def add_orbit(self, record: Record) -> None:
        if not isinstance(record, Epoch | Station):
            self.orbits.add(record)

    def step(self, tick: Tick) -> list[NetworkRow]:
        """A row for each station that has an epoch. Ticks up to `time_ns` give only their orbits and descriptions."""
        for name, record in tick.notes:
            if isinstance(record, Station):
                self.receivers.describe(name, record)
            self.add_orbit(record)
        if tick.time_ns <= self.time_ns or not tick.epochs:
            return []
        self.time_ns = tick.time_ns
        self.orbits.advance(self.time_ns)
        epochs = {name: self.receivers.prepared(name, epoch) for name, epoch in tick.epochs.items()}
        self._open_lines()
        rows = self._solve_references(epochs)
        rows += self._solve_monitors(epochs, is_served=bool(rows))
        for span, line in self.spans.items():
            if solution := self._solve_direct(line, span.start, span.end, epochs):
                rows.append(NetworkRow(span.name, solution, (span.start,)))
        self._record()
        note = self.references.stability.note()
        return [row._replace(note=note) for row in rows] if note else rows

    def lines(self) -> Iterator[tuple[str, str, MonitoredBaseline]]:
        """Every baseline, with its key and the name under which it raises alarms. A pair of references has none."""
        yield from ((line_key(*pair), "", line) for pair, line in self.references.lines.items())
        yield from ((name, name, line) for name, (line, _) in self.monitors.items())
        yield from ((line_key(*span), span.name, line) for span, line in self.spans.items())

    def standing(self) -> set[tuple[str, str]]:
        """The alarms that are up, by subject and name."""
        own = {(name, alarm) for _, name, line in self.lines() if name for alarm in line.evaluator.active.standing}
        return own | self.changes.reference_alarms

    def revise(self, revisions: Mapping[str, Sequence[tuple[int, Rules]]]) -> None:
        """Give monitors and baselines other rules than the plan's, each from a time. Repeat it after a restore."""
        self._revisions = revisions
        for _, name, line in self.lines():
            self._revise(name, line)

    def _revise(self, name: str, line: MonitoredBaseline) -> None:
        for since_ns, rules in dict(self._revisions.get(name, ())).items():
            if rules != line.evaluator.wall.rules_at(since_ns):
                line.evaluator.revise(since_ns, rules)

    def order(self, name: str, order: Order) -> None:
        """Give an order to a station and the baselines that end on it.

        Any change of a reference's datum has it surveyed anew.
        """
        order = order._replace(time_ns=self.time_ns + 1)
        if name in self.monitors:
            self.monitors[name][0].order(order)
        for span, line in self.spans.items():
            if name == span.end:
                line.order(order)
            elif name == span.start and order.kind != "acknowledge":
                line.order(order._replace(offset_m=order.offset_m and vector([-m for m in order.offset_m])))
        if name not in self.frame.markers_m or order.kind in ("acknowledge", "rearm", "blast"):
            return
        if order.kind == "move" and order.since_ns is None:  # it has yet to come about
            return
        if not (others := [each for each in self.references.trusted if each != name]):
            self.changes.add(name, AlarmRecord(self.time_ns, "datum", "refused", order.signature | _ALONE))
            return
        views = [view for _, view in self.monitors.values() if view.drawn]
        for view in views:
            self.references.filter.weigh(view, others)
        self.references.filter.withdraw(name, views)
        self.references.forget(name)
        self.changes.add(name, AlarmRecord(self.time_ns, "datum", "reset", order.signature))

    def _open_lines(self) -> None:
        """For the stations that have been placed."""
        plan, frame, places_m = self.plan, self.frame, self.frame.places_m
        for pair in self.references.pairs:
            if pair not in self.references.lines and pair[0] in places_m:
                self.references.lines[pair] = self._line(line_key(*pair), "", places_m[pair[0]])
        for span in plan.spans:
            if span not in self.spans and span.start in places_m:
                self.spans[span] = self._line(line_key(*span), span.name, places_m[span.start])
        for name in plan.monitors:
            if name not in self.monitors and name in places_m and frame.origin_m:
                homes_m = [places_m[each] for each in plan.references if each in places_m] or [frame.origin_m]
                nearest_m = min(homes_m, key=lambda home_m: math.dist(home_m, places_m[name]))
                blend = frame.blends.setdefault(name, VirtualAntenna(nearest_m))
                self.monitors[name] = (
                    self._line(name, name, blend.home_m, frame.origin_m),
                    VirtualReference(places_m[name], blend),
                )

    def _line(self, key: str, name: str, start_m: Vector, origin_m: Vector | None = None) -> MonitoredBaseline:
        settings = self.plan.settings._replace(reference_position_m=start_m)
        line = MonitoredBaseline(settings, self.plan.rules_of(name), self.orbits, self.frame.datums.get(key), origin_m)
        line.evaluator.active.restore(self.frame.standing.get(key, []))
        self._revise(name, line)
        return line

    def _solve_direct(self, line: MonitoredBaseline, start: str, end: str, epochs: dict[str, Epoch]) -> Solution | None:
        ends = self.receivers.station(start), self.receivers.station(end)
        return line.solve(ends, epochs.get(start), epochs.get(end))

    def _solve_references(self, epochs: dict[str, Epoch]) -> list[NetworkRow]:
        references = self.references
        if not (heard := [name for name in self.plan.references if name in epochs]):
            return []
        for pair, line in references.lines.items():
            self._solve_direct(line, *pair, epochs)
        references.step(self.time_ns, epochs)
        others = {name: tuple(each for each in references.trusted if each != name) for name in heard}
        return [NetworkRow(name, references.solution(self.time_ns, name), others[name]) for name in heard]

    def _solve_monitors(self, epochs: dict[str, Epoch], is_served: bool) -> list[NetworkRow]:
        references, trusted, rows = self.references, self.references.trusted, []
        for name in self.plan.monitors:
            if not (references.is_ready and name in self.monitors):
                rows += self._wait(name, name in epochs)
                continue
            line, view = self.monitors[name]
            references.filter.weigh(view, trusted, references.origin)
            virtual = references.filter.virtual(view) if is_served and trusted else None
            if solution := line.solve((Station(), self.receivers.station(name)), virtual, epochs.get(name)):
                rows.append(NetworkRow(name, solution, view.drawn))
        references.release([view for _, view in self.monitors.values()])
        references.ask_monitors(self.time_ns, list(self.monitors.values()))
        return rows

    def _wait(self, name: str, is_heard: bool) -> list[NetworkRow]:
        solution = Solution(self.time_ns, "settling" if name in self.frame.places_m else "no-orbits")
        if name in self.monitors:
            line, view = self.monitors[name]
            solution = solution._replace(alarm=line.evaluator.active.gravest)
            view.forget()  # the filter may have started again
        return [NetworkRow(name, solution)] if is_heard else []

    def _record(self) -> None:
        stability, alarmed = self.references.stability, set()
        for key, name, line in self.lines():
            active = line.evaluator.active
            if active.records:
                for record in active.records if name else ():
                    self.changes.add(name, record, stability.note() if name in self.monitors else "")
                active.records.clear()
                self.frame.standing[key] = active.state()
            if stored := line.evaluator.tracker.stored:
                self.frame.datums[key] = stored
            if active.gravest not in ("none", "no-data"):
                alarmed.add(name)
        self.changes.update_reference_alarms(self.time_ns, stability.alarms(), alarmed, self.plan.monitors)


# A network's state, in parts: each is in the format of `edge.solve.checkpoint`. The frame is stored apart.

_REFERENCES = ""  # no line has that key


def checkpoint(network: Network) -> dict[str, bytes]:
    state = {
        "time_ns": network.time_ns,
        "backbone": network.references.state(),
        "views": {name: view.state() for name, (_, view) in network.monitors.items()},
        "stations": network.receivers.stations,
        "cautions": sorted(network.changes.reference_alarms),
    }
    parts = {key: line.checkpoint() for key, _, line in network.lines()}
    return parts | {_REFERENCES: network.references.filter.checkpoint(state)}


def restore(network: Network, parts: Mapping[str, bytes]) -> None:
    """Load a checkpoint into a new network on the frame of that moment.

    Its plan may have changed. It must be given its orbits again.
    """
    references = network.references
    try:
        state = references.filter.restore(parts[_REFERENCES])
        network.time_ns = state["time_ns"]
        references.restore(state["backbone"])
        network.changes.reference_alarms = set(map(tuple, state["cautions"]))
        for name, station in state["stations"].items():
            network.receivers.describe(name, Station(*with_tuples(station)))
        for name in network.monitors.keys() & state["views"].keys():
            network.monitors[name][1].restore(state["views"][name])
        for key, _, line in network.lines():
            if key in parts:
                line.restore(parts[key])
    except (ValueError, KeyError, TypeError) as error:
        raise CheckpointError(f"the network's checkpoint lacks a part: {error}") from None
    references.drop_leavers()
