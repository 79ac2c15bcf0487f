"""The messages that share the body of a frame."""

from collections.abc import Iterator
from typing import NamedTuple

from edge.formats.compact.octets import pack_unsigned
from edge.link.replication.frames import Dropped
from edge.link.replication.interface import MAX_KEY, Latest, Stream

_CHUNK, _ACK, _ASK, _VALUE, _TIME = range(5)
_LONGEST_NUMBER = 9  # bytes, which hold MAX_KEY

Range = tuple[int, int]


class Chunk(NamedTuple):
    """Some bytes of a stream."""

    stream: Stream
    offset: int
    data: bytes


class Ack(NamedTuple):
    """How much of a stream the receiver has."""

    stream: Stream
    cursor: int  # the last key that is on disk
    ranges: list[Range]  # bytes that have arrived, and need not come again in this session


class Ask(NamedTuple):
    """A request for an Ack."""

    stream: Stream


class Value(NamedTuple):
    """The newest value of a topic."""

    topic: Latest
    payload: bytes


class Time(NamedTuple):
    """GNSS time, which a reference tells the hub."""

    time_ms: int


Message = Chunk | Ack | Ask | Value | Time


class Reader:
    """Takes numbers and bytes from a body. IndexError if it ends too soon."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.at = 0

    def number(self) -> int:
        value = 0
        for place in range(_LONGEST_NUMBER):
            byte = self._data[self.at]
            self.at += 1
            value |= (byte & 127) << 7 * place
            if byte < 128:
                return value
        raise ValueError(f"a number above {MAX_KEY}")

    def take(self, count: int) -> bytes:
        if self.at + count > len(self._data):
            raise IndexError
        self.at += count
        return self._data[self.at - count : self.at]


def encode(message: Message) -> bytes:
    match message:
        case Chunk(stream, offset, data):
            return pack_unsigned(_CHUNK << 4 | stream, offset, len(data)) + data
        case Ack(stream, cursor, ranges):
            edges = [edge for pair in ranges for edge in pair]
            steps = (edge - before for before, edge in zip([0, *edges], edges, strict=False))
            return pack_unsigned(_ACK << 4 | stream, cursor, len(ranges), *steps)
        case Ask(stream):
            return pack_unsigned(_ASK << 4 | stream)
        case Value(topic, payload):
            return pack_unsigned(_VALUE << 4 | topic, len(payload)) + payload
        case Time(time_ms):
            return pack_unsigned(_TIME << 4, time_ms)


def decode(body: bytes) -> list[Message]:
    """The messages of a body. One that is unknown drops the whole frame, so send only what the peer reads."""
    reader, messages = Reader(body), []
    try:
        while reader.at < len(body):
            messages.append(_read(reader))
    except (IndexError, ValueError):
        raise Dropped("malformed") from None
    return messages


def _read(reader: Reader) -> Message:
    kind, subject = divmod(reader.number(), 16)
    if kind == _CHUNK:
        return Chunk(Stream(subject), reader.number(), reader.take(reader.number()))
    if kind == _ACK:
        return Ack(Stream(subject), reader.number(), list(_ranges(reader)))
    if kind == _ASK:
        return Ask(Stream(subject))
    if kind == _VALUE:
        return Value(Latest(subject), reader.take(reader.number()))
    if kind == _TIME:
        return Time(reader.number())
    raise ValueError("an unknown message")


def _ranges(reader: Reader) -> Iterator[Range]:
    end = 0
    for _ in range(reader.number()):
        start = end + reader.number()
        end = start + reader.number()
        yield start, end


class Body:
    """Messages gathered for a frame."""

    def __init__(self, room: int) -> None:
        self.room = room
        self.data = b""

    def add(self, message: Message) -> bool:
        """False if it does not fit."""
        encoded = encode(message)
        if len(encoded) > self.room:
            return False
        self.data += encoded
        self.room -= len(encoded)
        return True

    def chunk_room(self, offset: int) -> int:
        return self.room - len(pack_unsigned(0, offset, max(self.room, 0)))
