"""The second copy of what no replay can bring back: the datum, the engine's record of the site, orders, levels' names
and a reference's position.

It is written before the database, so it is never the older of the two.
"""

import json
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError
from edge.store.folder import replace_durably, spare_path
from edge.store.schema import StoredOrder, checksum

VERSION = 1
KEPT_TWICE = ("datum", "position", "names", "site")


class Spare(NamedTuple):
    values: dict[str, str]
    orders: list[StoredOrder]


class DamagedSpareError(PitwallError):
    pass


def write_spare(data_dir: Path, spare: Spare) -> None:
    text = json.dumps({"version": VERSION, "checksum": checksum(json.dumps(spare)), **spare._asdict()}, indent=1)
    replace_durably(spare_path(data_dir), [text.encode()])


def read_spare(data_dir: Path) -> Spare:
    """Empty if there has been nothing to keep."""
    path = spare_path(data_dir)
    try:
        fields = json.loads(path.read_bytes())
        spare = Spare(fields["values"], [StoredOrder(*row) for row in fields["orders"]])
        if fields["version"] != VERSION or fields["checksum"] != checksum(json.dumps(spare)):
            raise ValueError("its checksum or version is wrong")
    except FileNotFoundError:
        return Spare({}, [])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedSpareError(f"{path}: cannot be read: {error}") from None
    return spare
