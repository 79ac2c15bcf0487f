"""The payloads of the link, as docs/internals/compact-formats.md lays them out. Decoders raise only ValueError.

Solutions: `encode_solution(solution, names)` and `decode_solution(data, names)`, where `names` is the station's list
of level names. `extend_names` keeps that list, and the link sends it in the station's set-up.

Raw data from box to hub: `EpochEncoder(interval_s).add(record)` and `.finish()` give lists of `Block`, and
`EpochDecoder().decode(block.data)` gives the records of any one of them.

The reference's epochs to its monitors: `LiveEncoder(interval_s).add(record)` gives pieces, of which any may be lost,
and `LiveDecoder().add(piece)` gives records.
"""

from edge.formats.compact.blocks import BLOCK_BYTES, Block, EpochDecoder, EpochEncoder
from edge.formats.compact.live import PIECE_BYTES, LiveDecoder, LiveEncoder, is_last_piece
from edge.formats.compact.solution import SOLUTION_BYTES, decode_solution, encode_solution, extend_names, quantise

__all__ = [
    "BLOCK_BYTES",
    "PIECE_BYTES",
    "SOLUTION_BYTES",
    "Block",
    "EpochDecoder",
    "EpochEncoder",
    "LiveDecoder",
    "LiveEncoder",
    "decode_solution",
    "encode_solution",
    "extend_names",
    "is_last_piece",
    "quantise",
]
