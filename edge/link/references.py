"""What box and hub tell each other of a site's references, as Latest.REFERENCE. A reader raises only ValueError."""

from typing import Literal, NamedTuple

from edge.formats.compact.epochs import clipped
from edge.formats.compact.octets import OctetReader, pack_integers
from edge.gnss.coordinates import Vector, vector
from edge.link.replication import Latest

VERSION = 1

Duty = Literal["in-use", "standby", "checking"]

_HEAD = bytes([VERSION << 4 | Latest.REFERENCE])
_DUTIES: tuple[Duty | None, ...] = (None, "in-use", "standby", "checking")
_NAME_BYTES = 90
_MOST = 2**40


class ReferenceUse(NamedTuple):
    """Which reference a box takes to be in use; at a reference, also its own part and its tie."""

    name: str = ""  # empty if there is none, or its stream does not name it
    duty: Duty | None = None  # None at a monitor
    marker_m: Vector | None = None  # in the site's frame; None until it is tied
    sigma_mm: Vector | None = None  # of the tie: east, north and up. None for the reference that defines the frame
    moved_mm: float | None = None  # by which the tie has changed beyond doubt

    def __str__(self) -> str:
        if not self.duty:
            return f"{self.name} is in use"
        part = {"in-use": "in use", "standby": "standing by", "checking": "checking its position"}[self.duty]
        part += f", while {self.name} is in use" if self.name and self.duty != "in-use" else ""
        if self.sigma_mm:
            return "{}; tied to E {:.1f}  N {:.1f}  U {:.1f} mm".format(part, *self.sigma_mm)
        return part if self.marker_m else f"{part}; not tied"


class ReferenceOrders(NamedTuple):
    """All that operators have ordered of one reference. The numbers rise with each order at the site; 0 is never."""

    preferred: int = 0
    other_moved: bool = False  # that order says that this reference has stayed put
    retied: int = 0


def encode_use(use: ReferenceUse) -> bytes:
    parts = [use.marker_m and [1e3 * axis for axis in use.marker_m], use.sigma_mm, use.moved_mm and [use.moved_mm]]
    present = sum(bool(part) << place for place, part in enumerate(parts))
    lengths = (round(10 * length_mm) for part in parts for length_mm in part or ())
    name = clipped(use.name, _NAME_BYTES).encode()
    return _HEAD + pack_integers(_DUTIES.index(use.duty), present, *lengths, len(name)) + name


def decode_use(data: bytes) -> ReferenceUse:
    reader = _opened(data)
    duty, present = _DUTIES[reader.count(len(_DUTIES) - 1)], reader.count(7)
    marker_m = vector([reader.integer() / 1e4 for _ in range(3)]) if present & 1 else None
    sigma_mm = vector([reader.count(_MOST) / 10 for _ in range(3)]) if present & 2 else None
    moved_mm = reader.count(_MOST) / 10 if present & 4 else None
    name = reader.take(reader.count(_NAME_BYTES)).decode()
    return ReferenceUse(name, duty, marker_m, sigma_mm, moved_mm)


def encode_orders(orders: ReferenceOrders) -> bytes:
    return _HEAD + pack_integers(*orders)


def decode_orders(data: bytes) -> ReferenceOrders:
    reader = _opened(data)
    return ReferenceOrders(reader.count(_MOST), bool(reader.count(1)), reader.count(_MOST))


def _opened(data: bytes) -> OctetReader:
    if data[:1] != _HEAD:
        raise ValueError(f"it is no word of a reference of version {VERSION}")
    return OctetReader(data[1:])
