"""Text files, damaged line by line, and the wrappers around them."""

import bz2
import gzip
import io
import tempfile
import zipfile
import zlib
from pathlib import Path

from edge.errors import PitwallError
from edge.formats.files.reader import identify, read_records
from edge.formats.products.antennas import read_antennas
from edge.formats.products.precise import read_clocks
from edge.formats.rinex.export import write_rinex
from edge.gnss.records import Station
from edge.gnss.time import MINUTE, to_calendar
from edge.solve.orbits import OrbitStore
from edge.solve.settings import Settings
from tests.fuzz import site
from tests.fuzz.mutation import Target
from tests.support import products, rinex_in, rtcm
from tests.support.maker_logs import NOW_NS

_ANTENNA = "DUAL            DOME"


def _saved(data):
    return rinex_in.saved(Path(tempfile.gettempdir()), data, "input")


def run(data):
    path = _saved(data)
    try:
        kind = identify(path)
        if kind == "clock":
            read_clocks(path)
        elif kind == "antennas":
            read_antennas(path)
            names = {"rover_antenna": _ANTENNA, "reference_antenna": "SINGLE"}
            site.solve(site.epochs("rover")[:2], settings=Settings(antennas=path, **names))
        records = list(read_records([path]))
    except PitwallError as error:
        assert str(path) in str(error), "the error does not name the file"
        return
    site.use(records, zlib.crc32(data))


def _written(records, version):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / name for name in ("obs", "nav", "glonass")]
        write_rinex(records, *paths[:2], version=version, glonass_navigation=lambda: paths[2])
        texts = [path.read_bytes().splitlines(keepends=True) for path in paths if path.exists()]
    return [b"".join(line for line in lines if b"RUN BY" not in line) for lines in texts]  # without today's date


def _observations():
    label, event = rinex_in.label, rinex_in.event
    station = Station(site.PLACE_M, (0.0, 0.0, 1.5), "W01", _ANTENNA)
    mixed = [rtcm.epoch_at(NOW_NS + minutes * MINUTE) for minutes in range(2)]
    samples = [
        _written([station, *epochs], version)[0]
        for version in ("3.04", "2.11")
        for epochs in (site.epochs("rover")[:3], mixed)
    ]
    for version, extra in {
        2.11: label("     2     2     1   G01", "WAVELENGTH FACT L1/2"),
        3.02: label("G   10   1 L1C", "SYS / SCALE FACTOR"),
        4.01: label("  2024     3     9    12     0    0.0000000     GLO", "TIME OF FIRST OBS"),
    }.items():
        moved = label(f"{1.5:14.4f}" * 3, "ANTENNA: DELTA H/E/N") + label("W02", "MARKER NAME")
        epochs = [rinex_in.epoch(version, 30 * flag, rinex_in.sky(30 * flag), flag) for flag in (0, 1, 6)]
        events = [event(version, 4, moved), event(version, 2), event(version, 5)]
        pairs = zip(events, epochs, strict=True)
        samples.append((rinex_in.header(version, extra=extra) + "".join(map("".join, pairs))).encode())
    return [*samples, samples[-1].decode().replace("\n", "\r\n").encode("utf-16")]


def _navigation():
    header, record = rinex_in.navigation_header, rinex_in.navigation_record
    sets = {"G05": "LNAV", "E11": "FNAV", "C21": "D1", "J02": "LNAV", "R03": "FDMA", "S23": "SBAS"}
    values = {name: rinex_in.GLONASS if name[0] in "RS" else rinex_in.KEPLER for name in sets}
    values["E11"] = values["C21"] = [*rinex_in.KEPLER[:26], 4e-9, *rinex_in.KEPLER[27:]]
    texts = [header(3.04) + record(3.04, name, values[name]) for name in sets]
    texts += [header(4.01) + f"> EPH {name} {kind}\n" + record(4.01, name, values[name]) for name, kind in sets.items()]
    texts += [header(2.11) + record(2.11, "G05", values["G05"]), header(2.11, "G") + record(2.11, "R03", values["R03"])]
    records = [*site.notes("reference")[-2:], *site.epochs("rover")[:1]]
    return [*map(str.encode, texts), *(_written(records, version)[1] for version in ("3.04", "2.11"))]


def _sp3():
    """Of satellites in view at the samples' time, so that the engine uses it."""
    book, sets = OrbitStore(), site.notes("reference")[-2:]
    for each in sets:
        book.add(each)
    lines = products.sp3_text([[products.sp3_position("G01")]]).splitlines()[:7]
    for time_ns in range(NOW_NS, NOW_NS + 65 * MINUTE, 5 * MINUTE):
        lines.append("*  {:4d} {:2d} {:2d} {:2d} {:2d} {:11.8f}".format(*to_calendar(time_ns)))
        for each in sets:
            position_km = [axis / 1000 for axis in book.position_m(each.satellite, time_ns)]
            lines.append(products.sp3_position(f"G{each.satellite:02d}", *position_km))
    return "\n".join([*lines, "EOF", ""])


def _zipped(method, *contents):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for number, content in enumerate(contents):
            archive.writestr(zipfile.ZipInfo(f"day/{number}"), content, method)
    return file.getvalue()


def _products():
    import hatanaka
    import ncompress

    antex = [
        products.antex_antenna(_ANTENNA, azimuths=True, validity=(2020, 2030)),
        products.antex_antenna("SINGLE"),
        products.antex_antenna(f"{'BLOCK IIF':20}{'G05':20}{'G050':10}2009-043A"),
    ]
    short = products.sp3_text([[products.sp3_position("G01"), products.sp3_position("E02", flags="E   M")]] * 2)
    texts = [_sp3(), short, products.antex_text(*antex[:2]), products.antex_text(antex[2]), products.ngs_text()]
    texts += [products.clock_text(), products.clock_text("3.04", "UTC")]
    plain, survey = short.encode(), rinex_in.survey(3.04, range(0, 90, 30)).encode()
    wrapped = [gzip.compress(plain, mtime=0) * 2, bz2.compress(plain), _zipped(zipfile.ZIP_DEFLATED, plain, survey)]
    wrapped += [_zipped(zipfile.ZIP_STORED, wrapped[0]), wrapped[2][:-60]]
    return [*map(str.encode, texts), *wrapped, ncompress.compress(plain), hatanaka.rnx2crx(survey)]


_RINEX = r"formats\.(files|text|merge|rinex\.(?!write|export))"
_OTHERS = r"formats\.(files|text|sp3|clock|antennas|products|compression|archive|unpackers)"
TARGETS = {
    "observations": Target(_observations, run, _RINEX, b"\n"),
    "navigation": Target(_navigation, run, _RINEX, b"\n"),
    "products": Target(_products, run, _OTHERS, b"\n"),
}
