"""Running the network over files, and writing its CSV and summary."""

import csv
import io
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from edge.errors import PitwallError, UsageError, name_files
from edge.formats.files.reader import identify, read_records
from edge.formats.rinex.navigation import read_klobuchar
from edge.formats.tables import output
from edge.formats.tables.output import inert
from edge.gnss.records import Epoch, Record, Solution, Station
from edge.network.congruence import AlarmChange
from edge.network.inputs import Tick, ticks
from edge.network.solver import Network, NetworkRow
from edge.survey.outputs import moment, period
from edge.survey.replay import check_observations, check_orbits, peek, read_orbits

Progress = Callable[[int], None] | None


def file_ticks(
    network: Network,
    files: Mapping[str, Sequence[Path]],
    orbits: Sequence[Path],
    near_ns: int | None = None,
    progress: Progress = None,
) -> Iterator[Tick]:
    """The stations' files as ticks.

    It gives the network its orbits, and then reads no further ahead than that needs.
    """
    _check_kinds(files, orbits)
    opened: dict[str, tuple[Iterator[Record], int]] = {}
    for name, paths in files.items():
        with suppress(PitwallError):  # perhaps for want of a date, which another station may show
            opened[name] = _open(paths, near_ns, progress)
    near_ns = near_ns or next((start_ns for _, start_ns in opened.values()), None)
    streams = {name: (opened.get(name) or _open(paths, near_ns, progress))[0] for name, paths in files.items()}
    for record in read_orbits(orbits, near_ns, progress):
        network.add_orbit(record)
    navigation = (path for path in itertools.chain(orbits, *files.values()) if identify(path) == "navigation")
    if model := next(filter(None, map(read_klobuchar, navigation)), None):
        network.references.filter.set_ionosphere(model)
    return ticks(streams)


def _open(paths: Sequence[Path], near_ns: int | None, progress: Progress) -> tuple[Iterator[Record], int]:
    return peek(read_records(paths, near_ns, progress), name_files(paths))


def _check_kinds(files: Mapping[str, Sequence[Path]], orbits: Sequence[Path]) -> None:
    owners: dict[Path, str] = {}
    for name, paths in files.items():
        check_observations(name, paths)
        for path in (path for path in paths if identify(path) in ("observations", "stream")):
            if (owner := owners.setdefault(path.resolve(), name)) != name:
                raise UsageError(f"{path}: is given for both {owner} and {name}")
    check_orbits(orbits)


def by_station(paths: Sequence[Path], near_ns: int | None) -> dict[str, list[Path]]:
    """Files of observations, by the marker name that each states."""
    stations: dict[str, list[Path]] = {}
    for path in paths:
        check_observations("a station", [path])
        head = itertools.takewhile(lambda record: not isinstance(record, Epoch), read_records([path], near_ns))
        if not (name := next((each.name.strip() for each in head if isinstance(each, Station)), "")):
            raise UsageError(f"{path}: does not name its station; put a name before its files, as in `W01 {path}`")
        stations.setdefault(name, []).append(path)
    return stations


# The network's CSV, and the lines that sum up a run.

HEADER = f"station,{output.HEADER.rstrip()},references,note\n"
VELOCITY_HOURS = 6


def format_row(row: NetworkRow) -> str:
    line, cells = io.StringIO(), output.format_row(row.solution).rstrip("\n").split(",")
    csv.writer(line, lineterminator="\n").writerow([inert(row.name), *cells, inert(" ".join(row.references)), row.note])
    return line.getvalue()


class NetworkSummary:
    """Gathers a run's rows and alarms for the table that is printed at its end."""

    def __init__(self, network: Network) -> None:
        self._network, self._stability = network, ""
        self.states: dict[str, Counter[str]] = defaultdict(Counter)
        self._spans_ns: dict[str, tuple[int, int]] = {}
        self._last: dict[str, Solution] = {}  # with a displacement
        self._raised_ns: dict[tuple[str, str], int] = {}
        self._standing: set[tuple[str, str]] = set()

    def add(self, rows: Sequence[NetworkRow], events: Iterable[AlarmChange]) -> None:
        if rows[1:]:  # one station's file may run on after the others have ended
            self._stability = _stability(self._network)
        for name, solution, *_ in rows:
            self.states[name][solution.state] += 1
            self._spans_ns[name] = self._spans_ns.get(name, solution[:1])[0], solution.time_ns
            if solution.displacement_m:
                self._last[name] = solution
        for subject, record in events:
            if record.change == "raised":
                self._raised_ns.setdefault((subject, record.name), record.time_ns)
                self._standing.add((subject, record.name))
            elif record.change == "cleared":
                self._standing.discard((subject, record.name))

    def text(self) -> str:
        network, plan = self._network, self._network.plan
        names = (*plan.stations, *(span.name for span in plan.spans))
        roles = dict.fromkeys(plan.references, "reference") | dict.fromkeys(plan.monitors, "monitor")
        speeds = {
            name: line.evaluator.trend().velocities_mm_per_day[VELOCITY_HOURS] for _, name, line in network.lines()
        }
        width = max(map(len, (*names, "Station")))
        axes = "".join(f"{axis + ' mm':>15}" for axis in ("East", "North", "Up"))
        lines = [f"{'Station':{width}}  {'Role':9} {'Epochs':>7} {'Ok':>7}{axes}  mm/day over {VELOCITY_HOURS} h"]
        for name in names:
            counts = f"{self.states[name].total():7} {self.states[name]['ok']:7}"
            speed = "  {:.1f} +- {:.1f}".format(*parts["3d"]) if (parts := speeds.get(name)) else ""
            lines.append(f"{name:{width}}  {roles.get(name, 'baseline'):9} {counts}{self._moved(name)}{speed}".rstrip())
        return "\n".join([*lines, "", f"References: {self._stability}", *self._alarms()])

    def shortfall(self) -> str | None:
        """Why it has no result, if it has none."""
        network, plan = self._network, self._network.plan
        first = plan.references[0]
        if self._last:
            return None
        if unheard := [name for name in plan.stations if not self.states[name]]:
            return f"{unheard[0]} has no epoch on a whole 5 s of GPS time"
        if not network.frame.origin_m:
            if not (span_ns := network.orbits.span_ns):
                return "there are no orbits: give a navigation or SP3 file for that day after --orbits"
            return (
                f"{first} cannot be placed: it runs {period(*self._spans_ns[first])}, and the orbits {period(*span_ns)}"
            )
        start_ns, end_ns = self._spans_ns[first]
        for name, (from_ns, to_ns) in self._spans_ns.items():
            if from_ns > end_ns or to_ns < start_ns:
                spans = f"{first} runs {period(start_ns, end_ns)}, and {name} {period(from_ns, to_ns)}"
                return f"the files do not overlap in time: {spans}"
        return "no station has settled: the references need 15 to 90 minutes in common, and then the monitors 10 more"

    def _moved(self, name: str) -> str:
        if not ((last := self._last.get(name)) and last.displacement_m and last.sigma_m):
            return ""
        cells = (f"{1e3 * m:+.1f} +- {1e3 * s:.1f}" for m, s in zip(last.displacement_m, last.sigma_m, strict=True))
        return "".join(f" {cell:>14}" for cell in cells)

    def _alarms(self) -> Iterator[str]:
        yield "Alarms:" if self._raised_ns else "Alarms: none"
        for (subject, name), time_ns in self._raised_ns.items():
            end = "standing" if (subject, name) in self._standing else "cleared"
            yield f"  {subject}: {name} from {moment(time_ns)} ({end} at the end)"


def _stability(network: Network) -> str:
    references = network.references
    idle = [
        name
        for name in network.plan.references
        if name not in references.filter.steady | references.stability.moved.keys()
    ]
    found = references.stability.note() or ("they agree" if references.trusted[1:] else "one alone cannot be tested")
    return found + (f"; not in use at the end: {', '.join(idle)}" if idle else "")
