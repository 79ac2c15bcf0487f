"""A site whose archive is given a simulated pit's raw epochs, and the network's worker on it."""

import csv

from edge.cli import main
from edge.gnss.time import MINUTE
from edge.hub.config import load_hub_config
from edge.hub.network.worker import SiteNetwork
from edge.hub.site.setup import add_station
from edge.hub.source import station_archive
from tests.support.hub import START_NS, Outgoing, make_site
from tests.support.site_network import pit_streams


class Site:
    def __init__(self, folder, section, names, minutes, changes=None):
        self.config, self.boxes, self.now_s, self.worker = make_site(folder), {}, 0.0, None
        self._plain = self.config.path.read_text()
        self.configure(section)
        for name, records in pit_streams(names, minutes, changes).items():
            add_station(self.config, name, "monitor" if self.boxes else "reference")
            self.boxes[name] = Outgoing()
            self.boxes[name].put_records(records)

    def configure(self, section):
        self.close()
        self.config.path.write_text(f"{self._plain}\n{section}\n")
        self.config = load_hub_config(self.config.path)

    def close(self):
        """The next `work` is by a new process."""
        if self.worker:
            self.worker.close()
        self.worker = None

    def deliver(self, minutes, names=None):
        for name in names or self.boxes:
            self.boxes[name].deliver(self.config, name, START_NS + minutes * MINUTE)
        return self

    def work(self, later_s=0):
        self.now_s += later_s
        self.worker = self.worker or SiteNetwork(self.config, lambda: self.now_s)
        while self.worker.work():
            pass
        return self

    def changes(self, name):
        with station_archive(self.config, name) as archive:
            return [(record.name, record.change) for origin, record in archive.alarms() if origin == "network"]

    def rows(self, *words):
        """By station, as `pitwall network` writes them out."""
        path, rows = self.config.folder / "network.csv", {}
        assert main(["network", "--config", str(self.config.path), "--out", str(path), *words]) == 0
        with path.open() as file:
            for row in csv.DictReader(file):
                rows.setdefault(row["station"], []).append(row)
        return rows
