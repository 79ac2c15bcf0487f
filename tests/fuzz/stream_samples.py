"""Sound streams in each protocol, as lists of frames: the simulated epochs, and every message that we decode."""

import struct

from edge.formats.binary.fields import BitWriter
from edge.formats.navigation import beidou, galileo
from edge.formats.rtcm3 import frame as rtcm3_frame
from edge.formats.ubx import frame as ubx_frame
from edge.gnss.records import Station
from edge.gnss.signals import LIGHT_M_S, frequency_hz, parse_satellite
from edge.gnss.time import MINUTE, SECOND, to_utc, to_week
from edge.simulate import ubx as simulated
from tests.formats.novatel import test_novatel_ephemerides as novatel_sets
from tests.formats.sbf import test_sbf_navigation as sbf_sets
from tests.fuzz import site
from tests.fuzz.streams import with_hamming_code
from tests.support import broadcast_bits, novatel_logs, rtcm, sbf_blocks, streams
from tests.support.maker_logs import NOW_NS, SECONDS, WEEK_NUMBER

_SATELLITES = {"GPS": "G05", "INAV": "E05", "FNAV": "E05", "BeiDou": "C20", "GLONASS": "R05"}


def pages(message):
    inav, fnav = (broadcast_bits.galileo_pages(layouts) for layouts in (galileo.INAV_WORDS, galileo.FNAV_PAGES))
    return {
        "GPS": broadcast_bits.lnav_subframes(),
        "INAV": [broadcast_bits.inav_page(word) for word in inav],
        "FNAV": [page << 30 | galileo.crc(page) << 6 for page in fnav],
        "BeiDou": broadcast_bits.beidou_subframes(beidou.D1_SUBFRAMES),
        "D2": broadcast_bits.beidou_subframes(beidou.D2_PAGES),
        "GLONASS": [with_hamming_code(string) for string in broadcast_bits.glonass_strings()],
    }[message]


def _page_streams(write):
    """`write` takes a message, a satellite and a page."""
    named = [(message, name, pages(message)) for message, name in _SATELLITES.items()]
    named.append(("BeiDou", "C03", pages("D2")))
    return [[write(message, parse_satellite(name), page) for page in each] for message, name, each in named]


def ubx():
    def sfrbx(message, satellite, page):
        gnss, signal, words = {
            "GPS": lambda: (0, 0, [word << 6 for word in streams.split_bits(page, 10, 24)]),
            "INAV": lambda: (2, 1, streams.split_bits(page >> 120 << 142 | page % 2**120 << 8, 8, 32)),
            "FNAV": lambda: (2, 3, streams.split_bits(page << 12, 8, 32)),
            "BeiDou": lambda: (
                3,
                0,
                streams.split_bits(sbf_sets.spread(page, [26] + [22] * 9, 30, [4] + [8] * 9), 10, 30),
            ),
            "GLONASS": lambda: (6, 0, streams.split_bits(page << 43, 4, 32)),
        }[message]()
        return streams.sfrbx(gnss, satellite % 64, signal, words, 8)

    epochs = [simulated.rawx(epoch) for epoch in site.epochs("rover")]
    rows = [streams.rawx_row(gnss, number, frequency=8) for gnss, number in enumerate([5, 123, 11, 20, 1, 2, 3, 4])]
    row = struct.pack("<ddfBbbB", 1.1e8, 2.1e7, -950.5, 5, 7, 44, 0)
    old = [ubx_frame(2, 0x10, struct.pack("<ihBx", 1000 * (SECONDS + s), WEEK_NUMBER, 1) + row) for s in range(3)]
    old += [ubx_frame(2, 0x11, struct.pack("<xB10I", 5, *streams.split_bits(page, 10, 24))) for page in pages("GPS")]
    dates = [
        ubx_frame(1, 0x07, struct.pack("<4xH5BB80x", 2024, 2, 8, 0, 0, 0, 7)),
        ubx_frame(1, 0x20, struct.pack("<I4xhxB4x", 1000 * SECONDS, WEEK_NUMBER, 3)),
        streams.sentence(b"GNRMC,000000.00,A,4030.0,N,11206.0,W,0.0,,080224,,,A"),
    ]
    dated = [[date, *stream] for date, stream in zip(dates * 2, _page_streams(sfrbx), strict=True)]
    orbit = simulated.sfrbx(site.notes("reference")[-1])
    return [epochs, [epochs[0], orbit, *epochs[1:3]], [streams.rawx(SECONDS + s, *rows) for s in range(3)], old, *dated]


def _legacy(number, time_ms):
    """1004 or 1012, with one satellite."""
    head = [(number, 12), (0, 12), (time_ms, 27 if number == 1012 else 30), (0, 1), (1, 5), (0, 4), (5, 6), (0, 1)]
    first = (
        [(8, 5), (9000, 25), (70, 20), (127, 7), (35, 7)]
        if number == 1012
        else [(9000, 24), (70, 20), (127, 7), (70, 8)]
    )
    writer = BitWriter()
    for value, width in [*head, *first, (180, 8), (0, 2), (50, 14), (90, 20), (127, 7), (160, 8)]:
        writer.put(value, width)
    return rtcm3_frame(writer.to_bytes())


def rtcm3():
    station = Station(site.PLACE_M, (0.0, 0.0, 1.5), "R01", "LEIAR25.R4      LEIT", "1", "RECEIVER", "2", "3.0")
    sets = [rtcm.kepler_at(name, NOW_NS) for name in ("G05", "J02", "E11", "C21")]
    sets += [
        rtcm.kepler_at("E11", NOW_NS, "FNAV"),
        rtcm.glonass_at("R03", to_utc(NOW_NS) // (15 * MINUTE) * 15 * MINUTE),
    ]
    mixed = [rtcm.epoch_at(NOW_NS + s * SECOND) for s in range(2)]
    legacy = [rtcm.legacy_gps(NOW_NS), _legacy(1004, 1000 * (SECONDS + 1)), _legacy(1012, 1000 * (3 * 3600 - 16))]
    return [
        *(rtcm.encode([station, *site.epochs("rover")], msm=msm) for msm in (4, 7)),
        *(rtcm.encode(mixed, msm=msm) for msm in (4, 5, 6, 7)),
        rtcm.encode([*sets, *mixed], without=[1013]),
        [*rtcm.encode(sets), *legacy],
    ]


def novatel():
    def tracked(row):
        satellite, band, code_m, phase_cycles = row[["satellite", "band", "code_m", "phase_cycles"]].tolist()
        return novatel_logs.Tracked(satellite, 0, 17 * (band == 2), code_m, -phase_cycles)

    def ranges(write, fields):
        return [
            write(*fields(*map(tracked, epoch.observations)), seconds=to_week(epoch.time_ns)[1])
            for epoch in site.epochs("rover")[:3]
        ]

    mixed = [novatel_logs.Tracked(prn, system, signal, frequency=8) for prn, system, signal in
             [(40, 1, 0), (123, 2, 0), (11, 3, 2), (20, 4, 0), (194, 5, 0), (3, 6, 0)]]  # fmt: skip
    subframes = [page.to_bytes(30, "big") for page in pages("GPS")]
    strings = [field for string in pages("GLONASS") for field in (string.to_bytes(11, "big"), 0)]
    sets = [
        ("RAWEPHEM", 41, "3I30s30s30s", [5, WEEK_NUMBER, 0, *subframes]),
        ("GLORAWEPHEM", 792, "2H4I" + "11sB" * 4, [42, 7, 1, WEEK_NUMBER, 0, 4, *strings]),
        *(fields for fields, _ in novatel_sets.DECODED[:8]),
    ]
    found = []
    for write in (novatel_logs.binary_log, novatel_logs.ascii_log):
        for fields in (novatel_logs.range_fields, novatel_logs.compressed_fields):
            found += [ranges(write, fields), [write(*fields(*mixed))]]
        found += [[write(*fields)] for fields in sets]
        found += _page_streams(lambda *page, write=write: write(*novatel_sets.page_fields(*page)))
    return found


def sbf():
    def first_signal(row):
        satellite, code_m, phase_cycles = row[["satellite", "code_m", "phase_cycles"]].tolist()
        code_mm = round(1000 * code_m)
        carrier = round(1000 * phase_cycles - code_mm * frequency_hz(satellite, 1) / LIGHT_M_S)
        return sbf_blocks.first_signal(satellite, code=code_mm, carrier=(carrier + 4_000_000) % 8_000_000 - 4_000_000)

    epochs = [
        sbf_blocks.measurements(*map(first_signal, rows[rows["band"] == 1]), time_ms=round(1000 * to_week(time_ns)[1]))
        for time_ns, rows in site.epochs("rover")
    ]
    mixed = [
        sbf_blocks.first_signal(svid, signal, sbf_blocks.other_signal(other), channel=3 if signal == 8 else None)
        for svid, signal, other in [(5, 0, 2), (40, 8, 11), (81, 17, 19), (160, 28, 34), (182, 6, 39), (123, 24, 25)]
    ]
    return [
        epochs,
        [sbf_sets.setup_block(b"X5"), *epochs[:2]],
        [sbf_blocks.measurements(*mixed, growth=4, time_ms=1000 * (SECONDS + s)) for s in range(2)],
        *([block] for block, sets in sbf_sets.DECODED.values() if sets),
        *_page_streams(sbf_sets.raw_block),
    ]
