"""The notifier's process, which also serves Modbus."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial

from edge.alarm.rules import Rules
from edge.alarm.tarp import Tarp
from edge.errors import PitwallError
from edge.gnss.records import AlarmRecord
from edge.hub.archive.database import Database
from edge.hub.config import HubConfig
from edge.hub.heartbeat import hub_time_ns
from edge.hub.ingest.station import steady_s
from edge.hub.modbus import serve_registers
from edge.hub.notify.delivery import Channels, Outcome, RecipientSender
from edge.hub.notify.feed import Feed
from edge.hub.notify.message import Composer, Message
from edge.hub.notify.policy import Change, EscalationPolicy, NotifyStore, queue_all_well
from edge.hub.notify.queue import Facts, Logbook, Notice
from edge.hub.notify.test_alarm import answer_tests
from edge.hub.notify_settings import HUB_FAULT, HUB_WARNING, Recipient, Settings, lost_sectors
from edge.hub.site.revisions import in_force
from edge.hub.status import read_stations
from edge.hub.status_cache import STALE_S, StatusCache
from edge.state.sectors import ranked_as

_CLOCK_STORED_S = 30.0

log = logging.getLogger(__name__)


class Notifier:
    """At each turn it reads the archive, decides, stores, sends and reports.

    Its clock counts the seconds for which it has run, over all its lives. The time of day has no say in a delay.
    """

    def __init__(self, config: HubConfig, settings: Settings, cache: StatusCache, database: Database) -> None:
        self.memory = memory = NotifyStore(config.data_dir)
        self.faults: dict[str, str] = {}  # by job
        self._config, self._settings, self._cache = config, settings, cache
        self._policy, self._channels = (
            EscalationPolicy(settings, memory.cases, memory.queue),
            Channels(settings.channels),
        )
        self._feed, self._logbook = Feed(config, memory, self._policy), Logbook(config, database)
        self.senders = {
            recipient: RecipientSender(
                recipient, settings, memory.queue, memory.refusals, self._deliver, self._logbook.note
            )
            for group in settings.groups
            for recipient in group.recipients
        }
        for key in [key for key in memory.refusals if key[0] not in map(str, self.senders)]:
            del memory.refusals[key]
        self._tarp = Tarp()
        self._began_s: float = memory.marks.get("clock", 0.0)

    def turn(self, running_s: float) -> None:
        now_s = self._began_s + running_s
        for sender in self.senders.values():
            sender.come_back(now_s)
        self._try("plan", self._read_plan)
        local = datetime.now(self._settings.time_zone)
        site = self._cache.snapshot
        self._policy.see(local, self._tarp, {} if site.blindness(steady_s()) else site.stations)
        seen_s = now_s - max(steady_s() - site.seen_s, 0.0)
        self._feed.see(site.stations, seen_s, now_s)
        self._try("feed", self._feed.follow_records)
        if not site.error:
            self._try("solutions", partial(self._feed.follow_solutions, seen_s))
        if running_s >= STALE_S:
            self._watch_hub(now_s)
        if not site.fault(steady_s()):
            self._warn({**site.warnings, **self._own_warnings()}, now_s)
        self._policy.advance(self._cache.snapshot.stations, now_s)
        if running_s >= self._config.no_data_after_s:  # until then, boxes have not had the time to show themselves
            for group in self._settings.groups:
                queue_all_well(group, self.memory.marks, self.memory.queue, local, now_s)
        self._try("memory", partial(self._store, now_s))
        for recipient, sender in self.senders.items():
            sender.set_out(now_s, self._policy.is_on_duty(str(recipient)))
        while self._policy.unheeded:
            facts = self._policy.unheeded.pop()
            self._logbook.note(facts.station, f"no group is told of {facts.name}")
        self._try("logbook", partial(self._logbook.write, self._standing_faults(), now_s))

    def _try(self, job: str, work: Callable[[], None]) -> None:
        """A fault in one job stops no other."""
        try:
            work()
            self.faults.pop(job, None)
        except Exception as error:
            if job not in self.faults and not isinstance(error, PitwallError):
                log.exception("the notifier's %s has failed", job)
            self.faults[job] = str(error)

    def _read_plan(self) -> None:
        revision = in_force(self._config.folder)
        self._tarp = revision.tarp if revision else Tarp()

    def _rules_of(self, facts: Facts) -> Rules:
        """As the box last stated them, however long ago. An alarm of a new level may come ahead of that."""
        status = self._cache.snapshot.stations.get(facts.station)
        is_stated = status and ranked_as(facts.name) in status.rules.names
        return status.rules if status and is_stated else self._tarp.rules_of(facts.station)

    def _own_warnings(self) -> dict[str, str]:
        refused = {f"refused {recipient}": each.warning for recipient, each in self.senders.items()}
        low = (name for name, status in self._cache.snapshot.stations.items() if status.vitals.battery_is_low)
        warnings = refused | {f"battery {name}": f"the battery of {name} is low" for name in low}
        lost = lost_sectors(self._settings.groups, self._tarp)
        return {cause: words for cause, words in warnings.items() if words} | lost

    def _store(self, now_s: float) -> None:
        if now_s - self.memory.marks.get("clock", 0.0) >= _CLOCK_STORED_S or self.memory.has_changed:
            self.memory.marks["clock"] = now_s
            self.memory.store()

    def _watch_hub(self, now_s: float) -> None:
        """Raises the hub's own fault, since a hub that hangs or cannot write records no alarm, not even `no-data`."""
        fault, case = self._hub_fault(), self.memory.cases.get(("", HUB_FAULT))
        if bool(fault) != bool(case and case.standing):
            evidence = {"reason": fault} if fault else {}
            record = AlarmRecord(hub_time_ns(), HUB_FAULT, "raised" if fault else "cleared", evidence)
            self._policy.take(Change("", "hub", record, []), now_s)

    def _hub_fault(self) -> str | None:
        return self.faults.get("feed") or self._cache.snapshot.fault(steady_s())

    def _warn(self, warnings: Mapping[str, str], now_s: float) -> None:
        """What needs seeing to, though alarms still get through. A further cause is told anew, a new figure is not."""
        case, reason = self.memory.cases.get(("", HUB_WARNING)), "; ".join(warnings.values())
        evidence = {"reason": reason, "causes": sorted(warnings)} if warnings else {}
        change = Change("", "hub", AlarmRecord(hub_time_ns(), HUB_WARNING, "raised", evidence), [])
        if warnings.keys() - set(case.facts.evidence["causes"] if case else ()):
            self._policy.take(change, now_s)
        elif case and not warnings:
            self._policy.take(change._replace(record=change.record._replace(change="cleared")), now_s)
        elif case and evidence != case.facts.evidence:
            self._policy.correct(change._replace(record=change.record._replace(time_ns=case.facts.raised_ns)))

    def _standing_faults(self, but: Recipient | None = None) -> list[str]:
        failures = (sender.fault for recipient, sender in self.senders.items() if recipient != but)
        return sorted({*self.faults.copy().values(), *filter(None, failures), *self._own_warnings().values()})

    def _deliver(self, recipient: Recipient, notices: list[Notice], is_brief: bool) -> Outcome:
        def compose() -> Message:
            site = self._cache.snapshot
            stations = {} if site.blindness(steady_s()) else site.stations
            faults = [site.fault(steady_s()), *site.warnings.values(), *self._standing_faults(but=recipient)]
            composer = Composer(
                self._config.site, self._settings, stations, list(filter(None, faults)), site.unstored, self._rules_of
            )
            message = composer.message(notices)
            return message.in_brief() if is_brief else message

        return self._channels.deliver(recipient, compose)


_TURN_S = 0.5
_FIRST_LOOK_S = 10.0  # a message is worth more with the station's state, but is not kept waiting for it


def serve(config: HubConfig) -> None:
    settings, database = config.notify, Database(config.data_dir)
    assert settings
    cache = StatusCache(config, partial(read_stations, config))
    notifier = Notifier(config, settings, cache, database)
    jobs: dict[str, Callable[[], None]] = {
        "reading the stations": cache.keep_looking,
        "answering tests": partial(answer_tests, config, settings, database),
    }
    if settings.modbus:
        jobs["serving Modbus"] = partial(serve_registers, settings.modbus, lambda: cache.snapshot, notifier.faults)
    threads = [threading.Thread(target=job, name=name, daemon=True) for name, job in jobs.items()]
    for thread in threads:
        thread.start()
    cache.has_looked.wait(_FIRST_LOOK_S)
    began_s = steady_s()
    while not (ended := [thread.name for thread in threads if not thread.is_alive()]):
        notifier.turn(steady_s() - began_s)
        time.sleep(_TURN_S)
    raise PitwallError(f"it has stopped {ended[0]}")
