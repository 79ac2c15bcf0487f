"""An upgrade on the link: a signed wheel in pieces, and a box's report of its software."""

import io
import json
import re
import struct
import zlib
from typing import Literal, NamedTuple, get_args

from edge.link.replication import MAX_LATEST_BYTES, Item

VERSION = 1
PIECE_BYTES = 16384
MOST_PIECES = 1024  # an order's key is a multiple of it, and each piece's key adds its place
MOST_WHEEL_BYTES = 15_000_000
MOST_SIGNATURE_BYTES = 4096
_MOST_UNPACKED_BYTES = 100_000_000
_PIECE = struct.Struct("<B?")  # the version, and whether it is the last
_RELEASE = r"\d{1,4}(?:\.\d{1,4}){1,3}"

Stage = Literal["off", "ready", "held", "installing", "trial", "failed"]


class Software(NamedTuple):
    """The release that a box runs, and how it stands with an upgrade."""

    version: str
    stage: Stage | None = None  # `off` if it has not opted in, and `held` while it cannot take one
    order: int = 0  # the key of the upgrade that has failed
    reason: str = ""

    @property
    def summary(self) -> str:
        stages = {"installing": "an upgrade is being installed", "trial": "on trial", "failed": "an upgrade has failed"}
        if stage := stages.get(self.stage or ""):
            return f"{self.version}; {stage}" + f": {self.reason}" * bool(self.reason)
        return self.version


FIRST_RELEASE = Software("0.1.0", "off")  # which does not say


def encode_software(software: Software) -> bytes:
    """The reason is cut to fit."""
    head = bytes([VERSION]) + json.dumps(software[:3], separators=(",", ":")).encode() + b"\n"
    return (head + software.reason.encode(errors="replace"))[:MAX_LATEST_BYTES]


def decode_software(data: bytes) -> Software:
    head, _, reason = data[1:].partition(b"\n")
    match json.loads(head) if data[:1] == bytes([VERSION]) else None:
        case [str(version), str(stage), int(order), *_] if re.fullmatch(r"[\w.+-]{1,40}", version):
            words = "".join(filter(str.isprintable, reason.decode(errors="ignore")))
            return Software(version, next((each for each in get_args(Stage) if each == stage), "held"), order, words)
    raise ValueError(f"the report is no software of version {VERSION}")


def release_order(version: str) -> tuple[int, ...]:
    """To compare releases by. What is no release comes first."""
    return tuple(map(int, version.split("."))) if re.fullmatch(_RELEASE, version) else ()


def wheel_version(wheel: bytes) -> str:
    """ValueError with a clause, unless it is a whole wheel of Pitwall."""
    import zipfile

    try:
        with zipfile.ZipFile(io.BytesIO(wheel)) as archive:
            if sum(each.file_size for each in archive.infolist()) > _MOST_UNPACKED_BYTES:
                raise ValueError(f"unpacks to over {_MOST_UNPACKED_BYTES // 10**6} MB")
            names = "\n".join(archive.namelist())
            if archive.testzip():
                raise zipfile.BadZipFile
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, NotImplementedError):
        raise ValueError("is not a wheel, or is damaged") from None
    if not (found := re.search(rf"(?m)^pitwall_edge-({_RELEASE})\.dist-info/METADATA$", names)):
        raise ValueError("is not a wheel of pitwall-edge with a version of numbers alone, such as 1.2.0")
    return found[1]


def bundled(signature: bytes, wheel: bytes) -> bytes:
    return len(signature).to_bytes(2, "little") + signature + wheel


def unbundled(bundle: bytes) -> tuple[bytes, bytes]:
    end = 2 + int.from_bytes(bundle[:2], "little")
    return bundle[2:end], bundle[end:]


def pieces(order: int, bundle: bytes) -> list[Item]:
    starts = range(0, len(bundle), PIECE_BYTES)
    return [
        Item(order + place, _PIECE.pack(VERSION, start == starts[-1]) + bundle[start : start + PIECE_BYTES])
        for place, start in enumerate(starts)
    ]


def read_piece(item: Item) -> tuple[int, bytes, bool] | None:
    """Its offset in the bundle, its bytes, and whether it is the last. None if it is of another version."""
    if len(item.payload) < _PIECE.size or item.payload[0] != VERSION:
        return None
    return item.key % MOST_PIECES * PIECE_BYTES, item.payload[_PIECE.size :], bool(item.payload[1])


def order_of(key: int) -> int:
    return key - key % MOST_PIECES
