"""What each version of the link carries. Two ends use the lower of their versions: see docs/internals/versions.md."""

from typing import NamedTuple

from edge.link.replication.interface import Latest, Stream


class Repertoire(NamedTuple):
    """What an end of one version can read. Streams and topics are only ever added, so the last names them all."""

    last_stream: Stream
    last_topic: Latest
    orders: tuple[str, ...]  # the kinds that a box carries out


_FIRST = Repertoire(Stream.COMMANDS, Latest.LAST_SKY, ("acknowledge", "reset", "antenna"))
REPERTOIRES = {
    1: _FIRST,  # it does not state its version
    # It does; a box names its computer; reports are longer; a site may have standbys, a plan and upgrades.
    2: _FIRST._replace(
        last_stream=Stream.UPGRADE,
        last_topic=Latest.SOFTWARE,
        orders=(*_FIRST.orders, "move", "reference", "rearm", "blast", "maintenance"),
    ),
}
LINK_VERSION = max(REPERTOIRES)


def shared_repertoire(peer_version: int) -> Repertoire:
    """What both this release and a peer of that version can read."""
    return REPERTOIRES[min(peer_version, LINK_VERSION)]


def describe_peer(peer: str, own: str, version: int) -> str:
    """The event that tells an operator of a peer's version. `peer` and `own` are "box" and "hub", either way round."""
    said = f"the {peer} speaks version {version} of the link"
    if version == LINK_VERSION:
        return f"{said}, as the {own} does"
    older = peer if version < LINK_VERSION else own
    return (
        f"{said} and the {own} version {LINK_VERSION}, so they use version {min(version, LINK_VERSION)}: "
        f"alarms and solutions flow, and newer features wait until the {older} is upgraded"
    )
