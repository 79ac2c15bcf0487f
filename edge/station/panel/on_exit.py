"""For systemd to run when the box has ended: one that was killed could not drop its relay or say it had stopped."""

import sys
from contextlib import closing, suppress
from pathlib import Path

from edge.configuration import data_dir_in
from edge.errors import PitwallError
from edge.station.config import Config, load_config
from edge.station.panel.devices import Siren
from edge.station.panel.lcd import Lcd
from edge.station.panel.screen import screen
from edge.station.releases import hand_over
from edge.station.status import read_box_status
from edge.store.folder import is_in_use


def leave_safe(config: Config) -> None:
    if is_in_use(config.data_dir):
        return
    if relay := config.relay:
        with suppress(PitwallError), closing(Siren(relay)) as siren:
            siren.set(relay.fail_safe)
    if lcd := config.lcd:
        with suppress(PitwallError), closing(Lcd(lcd)) as display:
            display.show(screen(read_box_status(config), 0, lcd.columns, lcd.rows))


def main() -> None:
    if data_dir := data_dir_in(Path(sys.argv[1])):
        hand_over(data_dir, "edge.station.panel.on_exit", sys.argv[1:], runs_box=False)
    with suppress(PitwallError):  # `pitwall run` has just said what is wrong with the file
        leave_safe(load_config(Path(sys.argv[1])))


if __name__ == "__main__":
    main()
