"""What a box or a hub holds of a range, so that no download passes for more than it is."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from edge.gnss.time import MINUTE, SECOND, format_utc
from edge.state.export import Exports, Query, StationData, current_point
from edge.state.history import Times, common, lacking, solution_spans, total_ns
from edge.state.status import span_in_words
from edge.state.verdict import judge

Kind = Literal["solutions", "epochs", "raw"]
KINDS: dict[str, Kind] = {
    **dict.fromkeys(("csv", "excel", "nmea", "means"), "solutions"),
    **dict.fromkeys(("rinex", "navigation"), "epochs"),
    "raw": "raw",
}
_MOST_NAMED = 4


class Holding(NamedTuple):
    kind: Kind
    span: Times
    held: list[Times]
    imported: int = 0  # an old system's readings

    @property
    def missing(self) -> list[Times]:
        return lacking(self.span, self.held)

    @property
    def is_empty(self) -> bool:
        return not (self.held or self.imported)

    def shortfall(self) -> str | None:
        """A clause on what is missing."""
        if not (gaps := self.missing):
            return None
        longest = sorted(sorted(gaps, key=lambda gap: gap[0] - gap[1])[:_MOST_NAMED])
        named = "; ".join(" to ".join(f"{format_utc(time_ns)[:19]}Z" for time_ns in gap) for gap in longest)
        more = f"; and {len(gaps) - len(longest)} shorter gaps" * (len(gaps) > len(longest))
        lost, whole = (span_in_words(total_ns(parts) / SECOND) for parts in (gaps, [self.span]))
        old = f". It has {self.imported} imported readings" * bool(self.imported)
        return f"{lost} of the {whole} is missing: {named}{more}{old}"

    def as_json(self) -> dict[str, Any]:
        share = total_ns(self.held) / total_ns([self.span])
        ends = [format_utc(self.held[0][0]), format_utc(self.held[-1][1])] if self.held else None
        about = {"share": share, "is_empty": self.is_empty, "has_imported": bool(self.imported)}
        return about | {"ends_utc": ends, "shortfall": self.shortfall()}


def asked_span(exports: Exports, station: StationData, query: Query) -> Times | None:
    """An open end is that of the station's data. None if it has none there."""
    first_ns, last_ns = exports.source.span(station.name) or (None, None)
    start_ns = first_ns if query.start_ns is None else query.start_ns
    end_ns = last_ns and last_ns + 1 if query.end_ns is None else query.span.limits[1]
    if first_ns and last_ns and start_ns is not None and end_ns:  # pages give times to the minute
        start_ns = first_ns if 0 < first_ns - start_ns < MINUTE else start_ns
        end_ns = last_ns + 1 if 0 < end_ns - last_ns <= MINUTE else end_ns
    return (start_ns, end_ns) if start_ns is not None and end_ns and start_ns < end_ns else None


def holding(exports: Exports, station: StationData, kind: Kind, span: Times, query: Query) -> Holding:
    source, name = exports.source, station.name
    if kind != "solutions":
        return Holding(kind, span, (station.raw_spans if kind == "raw" else station.epoch_spans)(span, query.log))
    if source.office and query.version:
        versions = [
            each[1:3] for each in source.office.versions(name) if each.name.casefold() == query.version.casefold()
        ]
        return Holding(kind, span, common(versions, station.epoch_spans(span, query.log)))
    old = len(source.office.imported(name, *span).time_ns) if source.office and query.format != "nmea" else 0
    return Holding(kind, span, solution_spans(source, name, span), old)


def shortfalls(exports: Exports, query: Query) -> Iterator[str]:
    """A clause for each station of which that export lacks something."""
    for name in [query.station] if query.station else exports.names():
        station = exports.station(name)
        if query.format == "coordinates":
            if not current_point(station, query._replace(frame=Query("").frame)).coordinates:
                status = station.status()
                blind = (each for each in judge(status).findings if each.tone == "stale" or each.code == "settling")
                cause = next((each.cause for each in blind), "its latest solutions have not come yet")
                yield f"{station.name} has no current coordinates, as {cause}"
        elif (kind := KINDS.get(query.format)) and not (kind == "solutions" and station.is_reference):
            span = asked_span(exports, station, query)
            if shortfall := holding(exports, station, kind, span, query).shortfall() if span else "there is no data":
                yield f"{station.name}: {shortfall}"
