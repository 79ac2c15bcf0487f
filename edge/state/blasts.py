"""Blasts as people see them: who announced each, and the step that each station measured."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from edge.alarm.orders import OLDEST_BLAST_NS, Order
from edge.alarm.rules import Rules
from edge.errors import PitwallError, UsageError
from edge.gnss.records import AlarmRecord
from edge.gnss.time import DAY, format_utc, parse_utc

LISTED_NS = 31 * DAY
_STEP_FIELDS = ("step_mm", "sigma_mm", "size_mm", "left_out", "reason")


class Blast(NamedTuple):
    time_ns: int
    sector: str  # empty for the whole site
    who: str
    why: str
    is_cancelled: bool = False
    steps: Mapping[str, Mapping[str, Any]] = {}  # by station, from its record

    @classmethod
    def of(cls, order: Order) -> "Blast":
        return cls(order.since_ns or 0, order.name, order.who, order.why, order.calls_off)

    @property
    def order(self) -> Order:
        until_ns = self.time_ns if self.is_cancelled else None
        return Order("blast", 0, self.who, self.why, self.sector, since_ns=self.time_ns, until_ns=until_ns)

    @property
    def label(self) -> str:
        return f"at {format_utc(self.time_ns)[:19]}Z" + (f" in sector {self.sector}" if self.sector else "")

    def is_too_old(self, now_ns: int) -> bool:
        return self.time_ns < now_ns - OLDEST_BLAST_NS

    def is_over(self, now_ns: int) -> bool:
        return self._replace(is_cancelled=False).order.span_ns[1] <= now_ns

    def check(self, known: Iterable["Blast"], now_ns: int | None) -> None:
        """Refuses one that no box could carry out. `now_ns` is the stations' time, if that is known."""
        if not self.is_cancelled:
            if now_ns and self.is_too_old(now_ns):
                limit = f"{OLDEST_BLAST_NS // DAY} days"
                raise UsageError(f"the blast {self.label} is over {limit} ago, which is too old to be recorded")
        elif not any(each[:2] == self[:2] and not each.is_cancelled for each in known):
            raise PitwallError(f"no blast {self.label} is announced")
        elif now_ns and self.is_over(now_ns):
            raise PitwallError(f"the blast {self.label} is past, and its steps are on record")

    def as_json(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self._fields[1:]}
        return {"time_utc": format_utc(self.time_ns), **fields}


class BlastList(NamedTuple):
    blasts: list[Blast]  # of the last month and to come, in order of time
    sectors: list[str]  # for which one may be given
    now_ns: int


def with_steps(blasts: Iterable[Blast], records: Iterable[tuple[str, AlarmRecord]], now_ns: int) -> list[Blast]:
    """Joins each station's records to their blasts. One that was given at a box is known by its record alone."""
    known = {blast[:2]: blast for blast in blasts}
    for station, record in records:
        if blast := recorded_blast(record):
            blast, step = known.get(blast[:2], blast), {field: record.evidence.get(field) for field in _STEP_FIELDS}
            if step["step_mm"] or not blast.is_cancelled:  # the box may have heard too late that it was off
                known[blast[:2]] = blast._replace(steps={**blast.steps, station: step})
    return [known[key] for key in sorted(known) if key[0] >= now_ns - LISTED_NS]


def recorded_blast(record: AlarmRecord) -> Blast | None:
    """The blast whose window that record closes. Others say that one was called off, or given twice."""
    evidence = record.evidence
    try:
        sector, who, why = (str(evidence.get(key, "")) for key in ("sector", "who", "why"))
        blast = Blast(parse_utc(evidence["blast_utc"]), sector, who, why)
    except (KeyError, ValueError, AttributeError, OverflowError):
        return None
    return blast if record.change == "blast" and "allowance_mm" in evidence else None


def without_allowance(rules: Mapping[str, Rules]) -> list[str]:
    """A sentence that names the stations at which a blast changes no alarm, if there are any."""
    names = ", ".join(name for name, each in rules.items() if not each.blast_allowance_mm)
    return [f"There is no blast_allowance_mm at {names}: the step is recorded, and alarms as any other."] * bool(names)
