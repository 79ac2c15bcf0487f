"""A notifier on a real archive, with its clock turned by the test."""

import time
from contextlib import closing

from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive, write_state
from edge.hub.heartbeat import HEARTBEAT
from edge.hub.notify.worker import Notifier
from edge.hub.site.setup import add_station
from edge.hub.status import read_hub_status
from edge.hub.status_cache import Snapshot, StatusCache
from edge.store.folder import owned
from tests.support.hub import make_site, wait_for
from tests.support.notify import group, with_text


class Office:
    def __init__(self, folder, server, stack, text="", groups=None):
        self.server, self._stack = server, stack
        hook = f'[[webhook]]\nname = "hook"\nurl = "{server.url}"\n'
        groups = hook + group("duty") + group("boss", "after_min = 10") if groups is None else groups
        self.config = with_text(make_site(folder), groups + text)
        for name in ("W01", "W02"):
            add_station(self.config, name)
        self.config.data_dir.mkdir(exist_ok=True)

    def start(self):
        """As after a kill: nothing is carried over but what is on disk."""
        self.cache, self.running_s = StatusCache(self.config, list), 0.0
        self.cache.snapshot = Snapshot({}, {}, seen_s=float("inf"), beat_s=float("inf"))
        self.database = self._stack.enter_context(closing(Database(self.config.data_dir)))
        self.notifier = Notifier(self.config, self.config.notify, self.cache, self.database)
        self._stack.callback(self.notifier.memory.close)
        return self.after(0)

    def after(self, seconds):
        """What the duty group is told by then."""
        self.running_s += seconds
        couriers = [each for recipient, each in self.notifier.senders.items() if recipient.channel != "hung"]
        self.server.requests.clear()
        wait_for(lambda: self.notifier.turn(self.running_s) or not any(each.is_away for each in couriers))
        return self.server.told("duty")

    def events(self, station=1):
        with snapshot(self.config.data_dir) as connection:
            return [event.text for event in Archive(connection, station).last_events(50)]

    def faults(self):
        """As the status of a running hub shows them."""
        with self.database.transaction() as connection:
            write_state(connection, HEARTBEAT, {"written": time.time()})
        with owned(self.config.data_dir):
            return read_hub_status(self.config)["faults"]
