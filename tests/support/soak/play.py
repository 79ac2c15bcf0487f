"""Playing a plan to a site as fast as it keeps up, and gathering what there is to judge."""

import json
import re
import shutil
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from urllib.request import ProxyHandler, Request, build_opener

from edge.alarm.datum import read_datums
from edge.gnss.records import Epoch
from edge.hub.archive.database import snapshot
from edge.hub.archive.station import read_state
from edge.hub.network.health import REPORT
from edge.hub.site.register import read_register
from edge.hub.source import station_archive
from edge.simulate import simulate
from edge.simulate.ubx import UbxEncoder
from edge.store.database import reading
from edge.store.folder import database_path
from tests.support.linked import pitwall
from tests.support.notify import http_server
from tests.support.series import WEEK_S, misdated
from tests.support.soak.machines import build_site
from tests.support.soak.plan import (
    BACKUP_AGE,
    BLANK,
    BOXES,
    CUT,
    DAY,
    DEAD,
    FULL,
    HANG,
    HUB,
    MONITOR,
    MOVE,
    OLD,
    OUTAGE,
    REBOOT,
    REFERENCE,
    RESTORE,
    STANDBY,
    SWITCHED_OFF,
    TURN,
    WILD,
)

STEP = 60  # epochs at a time, whose pieces fit the link's queue
LAST_STEP = 5  # before a power cut, which may cost them
_DEADLINE_S, _PATIENCE_S, _PROBE_S = 180.0, 20.0, 1.0
_WILD_S = (1024 * WEEK_S, WEEK_S, 86_400, 6 * 3600, -86_400, -1024 * WEEK_S)
_PAGES = ("api/status", "metrics", "api/page/site", *(f"api/page/{view}?station=W01" for view in ("station", "series")))
_BANNER = b"$GNTXT,01,01,02,u-blox AG - www.u-blox.com*4E\r\n"


@dataclass
class Evidence:
    """Epochs are known by their numbers."""

    fed: dict = field(default_factory=lambda: {name: set() for name in BOXES})
    at_risk: dict = field(default_factory=lambda: {name: set() for name in BOXES})  # in flight at a power cut
    relayed: set = field(default_factory=set)  # the monitor had the reference's epoch before its own
    box_solutions: dict = field(default_factory=dict)
    box_alarms: list = field(default_factory=list)  # of all its cards
    hub_solutions: list = field(default_factory=list)
    hub_late: list = field(default_factory=list)
    hub_alarms: list = field(default_factory=list)
    hub_epochs: dict = field(default_factory=dict)
    told: list = field(default_factory=list)  # the epoch by which each notice had come, and the notice
    changes: list = field(default_factory=list)  # of the reference
    network_end: int = 0
    usage: dict = field(default_factory=lambda: defaultdict(list))  # of each process in the calm: epoch and Usage
    messages: dict = field(default_factory=dict)
    counts: Counter = field(default_factory=Counter)
    cpu_s: dict = field(default_factory=dict)


def play(plan, folder, prelude="", tell=lambda epoch: None):
    with ExitStack() as stack:
        player = _Player(plan, stack, folder, prelude)
        while player.epoch < plan.epochs:
            player.step()
            tell(player.epoch)
        return player.finish()


def _bursts(plan, receiver):
    encoder = UbxEncoder(plan.scenario.position_m(receiver))
    for record in simulate(plan.scenario, receiver):
        burst = encoder.encode(record)
        if isinstance(record, Epoch):
            yield plan.epoch_at(record.time_ns), burst


def _comes(condition, deadline_s):
    end_s = time.monotonic() + deadline_s
    while not condition():
        if time.monotonic() > end_s:
            return False
        time.sleep(0.04)
    return True


class _Player:
    def __init__(self, plan, stack, folder, prelude):
        receivers = plan.receivers()
        self.epoch, self._plan, self._found = 0, plan, Evidence()
        self._folder, self._gateway = folder, stack.enter_context(http_server())
        reference_m = plan.scenario.position_m(receivers[REFERENCE])
        self._config, self._machines = build_site(stack, folder, reference_m, self._gateway.url, prelude)
        self._earlier_cards = []  # their alarm records
        self._streams = {name: _bursts(plan, receiver) for name, receiver in receivers.items()}
        self._bursts = dict.fromkeys(BOXES, b"")  # the latest
        self._is_joined = False
        self._stops = {epoch for each in plan.episodes for epoch in (each.first, each.end)}
        self._stops |= {each.first - LAST_STEP for each in plan.episodes if each.kind == CUT}
        self._stops |= {plan.epochs, *(epoch for each in plan.slides for epoch in (each.acknowledged, each.reset))}
        self._stops |= {each.first - BACKUP_AGE for each in plan.of_kind(RESTORE)}
        for name in (HUB, *BOXES):
            self._machines[name].start(is_recorded=True)

    def step(self):
        plan, first = self._plan, self.epoch
        is_blind = plan.is_blind(first)
        count = LAST_STEP if plan.during(first, STANDBY, TURN) else STEP
        end = min(first + (count if self._is_joined or is_blind else 2), *(at for at in self._stops if at > first))
        cuts = [each.who for each in plan.episodes if each.kind == CUT and each.first == end]
        for name, machine in self._machines.items():
            if plan.during(first, name, FULL):
                machine.fill()
        self._feed(REFERENCE, end, cuts)
        self._feed_standby(end)
        was_joined = self._is_joined
        self._is_joined = not is_blind and REFERENCE not in cuts and self._is_relayed(end)
        self._wait_read(MONITOR, first)
        self._feed(MONITOR, end, cuts)
        if was_joined and self._is_joined and MONITOR not in cuts:
            self._found.relayed.update(range(first, end))
        self.epoch = end
        self._cut(cuts)
        if end in self._stops or not self._is_joined:
            for name in BOXES:
                self._wait_read(name, end)
            self._change(end)
        if first // 500 != end // 500:
            self._copy_rows()
        if first // (4 * STEP) != end // (4 * STEP) and self._machines[HUB].process:
            for page in _PAGES:
                assert _comes(lambda page=page: self._opens(page), _DEADLINE_S), f"{page} fails at epoch {end}"
            _comes(lambda: end < DAY or self._network_end() > end - DAY, _PATIENCE_S)  # it has a low priority
        self._take_messages()
        if end in plan.calm:
            for name in (HUB, *BOXES):
                for child, usage in self._machines[name].usage().items():
                    self._found.usage[f"{name}, {child}" if child else name].append((end, usage))

    def finish(self):
        found, plan = self._found, self._plan
        for name in BOXES:
            self._deliver_all(name)
        _comes(self._has_caught_up, 10 * _DEADLINE_S)  # the hub's children have a low priority
        self._take_messages()
        for name, machine in self._machines.items():
            machine.kill()
            if machine.log.exists():
                found.messages[name], found.cpu_s[name] = machine.log.read_text(), machine.cpu_s
        for name in BOXES:
            with station_archive(self._config, name) as archive:
                epochs = (each for each in archive.records(None, None) if isinstance(each, Epoch))
                found.hub_epochs[name] = [plan.epoch_at(each.time_ns) for each in epochs]
        with station_archive(self._config, MONITOR) as archive:
            found.hub_solutions, found.hub_late = list(archive.solutions()), list(archive.solutions(late=True))
            found.hub_alarms = archive.alarms()
            datums = read_datums(archive.history().datum)
            found.changes = [plan.epoch_at(each.time_ns) for each in datums if each.changeover and not each.order]
        return found

    def _deliver_all(self, name):
        """A clean stop closes the last block of raw epochs, and the next run sends it."""
        machine = self._machines[name]
        machine.stop()
        machine.start(is_recorded=False)
        self._wait(name, "deliver all", lambda _, health: self._has_delivered(name, health))
        self._copy_rows()

    def _opens(self, page):
        with suppress(OSError):
            header = {"Authorization": f"Bearer {(self._config.folder / 'web.token').read_text().strip()}"}
            url = f"http://{self._config.web.listen.endpoint}/{page}"
            with build_opener(ProxyHandler({})).open(Request(url, headers=header), timeout=_DEADLINE_S) as answer:
                self._found.counts["pages opened"] += 1
                return answer.read()
        return False

    def _take_messages(self):
        while self._gateway.requests:
            notices = json.loads(self._gateway.requests.pop(0).body)["notices"]
            self._found.told += [(self.epoch, notice) for notice in notices]

    def _is_told_since(self, epoch):
        self._take_messages()
        return any(at >= epoch and notice.get("alarm") == "movement" for at, notice in self._found.told)

    def _next_bursts(self, name, end):
        epochs, bursts = zip(*(next(self._streams[name]) for _ in range(self.epoch, end)), strict=True)
        assert epochs == tuple(range(self.epoch, end))
        return bursts

    def _feed_standby(self, end):
        """After the reference has been heard, which would else seem silent to it."""
        if not self._plan.is_off(self.epoch, STANDBY):
            if self._is_joined and not self._plan.is_off(self.epoch, REFERENCE):
                self._is_relayed(end)
            self._machines[STANDBY].wire.emit(b"".join(self._next_bursts(STANDBY, end)))

    def _feed(self, name, end, cuts):
        if wild := next((e for e in self._plan.of_kind(WILD) if e.who == name and e.first <= self.epoch < e.end), None):
            by_s = _WILD_S[wild.first % len(_WILD_S)]
            self._machines[name].wire.emit(b"".join(misdated(each, by_s) for each in self._next_bursts(name, end)))
        if self._plan.is_off(self.epoch, name):
            return
        epochs, bursts = range(self.epoch, end), self._next_bursts(name, end)
        self._found.fed[name].update(epochs)
        machine, self._bursts[name] = self._machines[name], bursts[-1]
        if name in cuts:
            self._wait_read(name, self.epoch)
            time.sleep(0.5)  # over `most_lost_s`, so that only this step is at risk
            self._found.at_risk[name].update(epochs)
            machine.light_fuse(self._plan.random.randrange(4))
        with suppress(ConnectionError if name in cuts else ()):
            machine.wire.emit(b"".join(bursts))

    def _is_relayed(self, end):
        """After an outage the first epochs may be missed, as the link does not send them again."""

        def is_heard(_, health):
            return self._plan.epoch_at(health.inputs["reference"].epoch_ns or 0) >= end - 1

        if self._is_joined:
            self._wait(MONITOR, "hear the reference", is_heard)
            return True
        for name in BOXES:
            self._wait(name, "reach the hub", lambda _, health: any(link["active"] for link in health.link.links))
        return _comes(lambda: is_heard(*self._machines[MONITOR].shown()), _PROBE_S)

    def _wait_read(self, name, end):
        """A decoder holds an epoch that it did not expect until the next bears it out."""
        if self._machines[name].process and self._found.fed[name].issuperset(range(end - 3, end)):
            epoch_at = self._plan.epoch_at
            self._wait(name, "read", lambda _, health: epoch_at(health.inputs["receiver"].epoch_ns or 0) >= end - 1)

    def _wait(self, name, what, condition):
        machine = self._machines[name]
        has_come = _comes(lambda: (shown := machine.shown()) and condition(*shown), _DEADLINE_S)
        assert has_come, f"{name} did not {what} at epoch {self.epoch}: {machine.shown()}"

    def _cut(self, names):
        random = self._plan.random
        if HUB in names:
            self._machines[HUB].light_fuse(random.randrange(2))
        for name in names:
            machine = self._machines[name]
            delay_s = random.choice([random.uniform(0, 0.2), 1.0])
            self._found.counts["cuts just before a sync"] += _comes(machine.process.poll, delay_s)
            self._found.counts["cuts that lost or tore writes"] += machine.cut_power(random)
            if name != HUB:
                machine.wire.hang_up()

    def _change(self, epoch):
        for kind, name, first, end in self._plan.episodes:
            machine = self._machines[name]
            if (kind in SWITCHED_OFF and epoch == end) or (kind == TURN and epoch == first):
                self._switch_on(kind, name)
            elif kind in (BLANK, OLD, MOVE, RESTORE) and epoch == first:
                self._take_down(kind, name)
            elif kind == RESTORE and epoch == first - BACKUP_AGE:
                pitwall("site", "backup", self._config.folder, "--out", self._folder / f"{first}.zip")
            elif kind == TURN and epoch == end:
                machine.stop()
            elif kind == DEAD and epoch == first:
                self._is_joined = False
            elif kind == FULL and epoch == first:
                self._copy_rows()
            elif kind == FULL and epoch == end:
                if name == HUB and any(first <= slide.first < end for slide in self._plan.slides):
                    _comes(lambda first=first: self._is_told_since(first), _DEADLINE_S)
                machine.make_room()
            elif kind == OUTAGE and epoch in (first, end):
                machine.network.set_down(epoch == first)
            elif kind == HANG and epoch == first:
                machine.network.stall()
            elif (
                kind == REBOOT and epoch == first and self._found.fed[name].issuperset([epoch - 1]) and machine.process
            ):
                machine.wire.emit(self._bursts[name][: self._plan.random.randrange(200)] + _BANNER)
                machine.wire.hang_up()
            if kind in (OUTAGE, HANG) and epoch == end:
                self._wait_link_lost(name, kind)
        for slide in self._plan.slides:
            if epoch in (slide.acknowledged, slide.reset):
                self._order(slide, ["ack", "movement"] if epoch == slide.acknowledged else ["datum", "reset"])

    def _switch_on(self, kind, name):
        machine, image = self._machines[name], self._folder / "old card"
        if name == MONITOR and not image.exists():
            shutil.copytree(machine.data_dir, image)
        if name == REFERENCE and self.epoch == self._plan.calm.stop + 4:  # a new survey, by half a metre
            text = machine.path.read_text()
            machine.path.write_text(re.sub(r"(?<=position_m = \[)[^,]+", lambda x: str(float(x[0]) + 0.5), text))
            self._found.counts["new surveys of the reference"] += 1
        machine.start(is_recorded=kind != TURN and self.epoch not in self._plan.calm)

    def _take_down(self, kind, name):
        """A technician's work, which is done in good order."""
        machine = self._machines[name]
        if kind == RESTORE:
            machine.kill()
            restored = self._folder / f"restored {self.epoch}"
            pitwall("site", "restore", self._folder / f"{self.epoch}.zip", restored)
            machine.swap_disk(restored / machine.data_dir.relative_to(self._config.folder))
            return
        if kind == MOVE:
            assert machine.command("datum", "move", "--who", "surveyor", "--why", "the bench is to be mined") == 0
        self._deliver_all(name)
        machine.stop()
        if kind != MOVE:
            self._earlier_cards = self._found.box_alarms
            machine.swap_disk(self._folder / "old card" if kind == OLD else None)

    def _wait_link_lost(self, name, kind):
        machine = self._machines[name]
        if kind == HANG and machine.process and self._machines[HUB].process and not machine.network.is_down:
            self._wait(name, "call again", lambda *_: machine.network.is_passing)

    def _order(self, slide, words):
        monitor, at_hub = self._machines[MONITOR], ["--station", MONITOR] * slide.is_ordered_at_hub
        self._wait(MONITOR, "deliver", lambda saved, health: self._has_delivered(MONITOR, health))
        before = monitor.shown()[0].orders
        if self._machines[HUB if at_hub else MONITOR].command(
            *words, *at_hub, "--who", "shift boss", "--why", slide.kind
        ):
            return  # the verdict misses its record
        self._wait(MONITOR, "take the order", lambda saved, _: saved.orders != before)

    def _has_delivered(self, name, health):
        with reading(database_path(self._machines[name].data_dir)) as database:
            cursors = health.link.cursors
            tables = ("alarms", "solutions", "blocks")
            return all(table in cursors and not database.count_after(table, cursors[table]) for table in tables)

    def _network_end(self):
        with snapshot(self._config.data_dir) as connection:
            return self._plan.epoch_at((read_state(connection, REPORT) or {}).get("until_ns") or 0)

    def _has_caught_up(self):
        gaps = (each.time_ns for each in self._found.box_solutions.values() if each.state == "no-reference")
        station = read_register(self._config.folder).find(MONITOR)
        self._found.network_end = self._network_end()
        with snapshot(self._config.data_dir) as connection:
            is_filled = (read_state(connection, f"filled {station.id}") or 0) > max(gaps, default=0)
            return is_filled and self._found.network_end >= self.epoch - STEP

    def _copy_rows(self):
        """Before the quota drops them."""
        machine, found = self._machines[MONITOR], self._found
        if machine.process and (shown := machine.shown()) and not shown[1].faults:
            with reading(database_path(machine.data_dir)) as database:
                last = next(reversed(found.box_solutions.values()), None)
                solutions = database.solutions(last and last.time_ns)
                found.box_solutions |= {self._plan.epoch_at(each.time_ns): each for each in solutions}
                earlier = self._earlier_cards
                found.box_alarms = earlier + [record for record in database.alarms() if record not in earlier]
