"""The network's frame: the positions and datums that must outlast a lost checkpoint, for displacements to carry on."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from edge.errors import PitwallError
from edge.gnss.coordinates import Vector, vector

VERSION = 1


@dataclass
class VirtualAntenna:
    """The antenna of a monitor's virtual reference: where it stands, and whose antennas it is a mean of."""

    home_m: Vector
    shares: dict[str, float] = field(default_factory=dict)
    offsets_m: list[float] = field(default_factory=list)  # which stand in for those that have left


@dataclass
class NetworkFrame:
    """Where the stations were surveyed, and each baseline's datum and standing alarms."""

    origin_m: Vector | None = None
    places_m: dict[str, Vector] = field(default_factory=dict)  # of all stations, roughly
    markers_m: dict[str, Vector] = field(default_factory=dict)  # of the references, as surveyed from the first
    blends: dict[str, VirtualAntenna] = field(default_factory=dict)
    moved: dict[str, dict[str, Any]] = field(default_factory=dict)  # the evidence against each such reference
    datums: dict[str, str] = field(default_factory=dict)  # by line
    standing: dict[str, list[Any]] = field(default_factory=dict)  # the alarms of each line

    def to_json(self) -> str:
        return json.dumps({"version": VERSION, **asdict(self)})


def read_frame(text: str) -> NetworkFrame:
    try:
        fields = json.loads(text)
        if (version := fields.pop("version")) > VERSION:
            raise PitwallError(f"the network's datum has version {version}, from a later release of Pitwall")
        for name in ("places_m", "markers_m"):
            fields[name] = {station: vector(place_m) for station, place_m in fields[name].items()}
        for name, blend in fields["blends"].items():
            fields["blends"][name] = VirtualAntenna(**blend | {"home_m": vector(blend["home_m"])})
        return NetworkFrame(**fields | {"origin_m": fields["origin_m"] and vector(fields["origin_m"])})
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise PitwallError(f"the network's datum cannot be read: {error}") from None
