"""`pitwall doctor --bench`: working each part of a stopped box, while its owner watches."""

import logging
import os
import platform
import re
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

from edge import __version__
from edge.configuration import read_toml
from edge.errors import PitwallError
from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch
from edge.gnss.time import SECOND, from_calendar, from_utc
from edge.link.configuration import LinkConfig, read_member
from edge.link.replication import Gap, Item, Stream
from edge.link.transports.box import BoxLink
from edge.link.transports.settings import Radio
from edge.ports.port import Port
from edge.ports.stop import wait_ready
from edge.station.config import Config
from edge.station.doctor import MEND_LCD, MEND_LINK, MEND_MEASUREMENTS, MEND_RELAY, Finding
from edge.station.health import now_s, own_computer
from edge.station.panel.devices import Siren
from edge.station.panel.lcd import Lcd
from edge.station.receiver.driver import ReceiverDriver
from edge.station.shipped import shipped_folder
from edge.store.folder import owned

Ask = Callable[[str], bool | None]  # None if nobody answers

GUARD_S = 1.2  # of silence, before and after a radio's +++
_REPLY_S = 0.3
_CARD_BLOCKS, _CARD_BLOCK_BYTES = 64, 1 << 17
_SLOW_SYNC_S = 2.0  # what the box's timing leaves to the card
_WRONG_CLOCK_S = 86_400


def about_this_box(config: Config) -> Iterator[tuple[str, str]]:
    """The head of the report. It holds no key, password or position."""
    model = platform.machine()
    with suppress(OSError):
        model = Path("/proc/device-tree/model").read_text().rstrip("\0")
    yield "box", f"a {config.role}, with the profile {config.receiver.profile.name}"
    yield "software", f"Pitwall {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield "computer", model


def bench(config: Config, seconds: float, radio_model: str | None, ask: Ask) -> Iterator[Finding]:
    with owned(config.data_dir):
        arrivals: list[tuple[float, int]] = []
        yield _receiver(config, seconds, arrivals)
        yield _clock(arrivals)
        if config.link and config.link.radio:
            yield from _radio(config.link.radio, radio_model)
        if config.link:
            yield from _links(config, config.link, seconds, arrivals)
        yield from (_lcd(config, ask), _relay(config, ask), _card(config.data_dir))


def _receiver(config: Config, seconds: float, arrivals: list[tuple[float, int]]) -> Finding:
    """Set up by its profile, as the box does it. `arrivals` gains when each epoch came, and its time."""
    decoder, events, phases = StreamDecoder(), list[str](), list[int]()

    def take(data: bytes) -> None:
        epochs = [record for record in decoder.feed(data) if isinstance(record, Epoch)]
        arrivals.extend((now_s(), epoch.time_ns) for epoch in epochs)
        phases.extend(int((abs(epoch.observations["phase_cycles"]) > 0).sum()) for epoch in epochs)

    driver = ReceiverDriver(*config.receiver, take, events.append)
    (thread := threading.Thread(target=driver.run, name="receiver", daemon=True)).start()
    time.sleep(seconds)
    state = driver.state
    driver.stop()
    thread.join()
    said = "".join(f"; {event}" for event in dict.fromkeys(events))
    if len(arrivals) < 3 or not max(phases):
        return Finding("receiver", "FAIL", f"no run of phases in {seconds:g} s ({state}){said}", MEND_MEASUREMENTS)
    steps_ns = [later - earlier for (_, earlier), (_, later) in pairwise(arrivals)]
    missed = sum(round(step_ns / min(steps_ns)) - 1 for step_ns in steps_ns)
    text = f"{len(arrivals)} epochs of {median(phases):.0f} phases, {missed} missed, {decoder.damaged} damaged frames"
    text += f"; it sends {', '.join(sorted(decoder.context.messages))}{said}"
    if missed or decoder.damaged > 1 or ";" in state:
        return Finding("receiver", "warn", text, "check the cable, its ground, the baud rate and the profile")
    return Finding("receiver", "ok", text)


def _clock(arrivals: list[tuple[float, int]]) -> Finding:
    """Radio slots go by when epochs arrive. Only a caster's certificate and the journal need the date."""
    if len(arrivals) < 3:
        return Finding("clock", "skip", "there are no epochs to compare it with")
    offsets_s = [arrived_s - (time_ns - arrivals[0][1]) / SECOND for arrived_s, time_ns in arrivals[1:]]
    spread_s = median(abs(offset_s - median(offsets_s)) for offset_s in offsets_s)
    host_ns = from_utc(from_calendar(*time.gmtime()[:6]))
    ahead_s = (host_ns - arrivals[-1][1]) / SECOND - (now_s() - arrivals[-1][0])
    text = f"epochs arrive to within {1e3 * spread_s:.0f} ms; the computer's date is {ahead_s:+.0f} s from the sky's"
    if abs(ahead_s) > _WRONG_CLOCK_S:
        return Finding("clock", "warn", text, "the box does not need it, but ntrips:// does: give it a time server")
    return Finding("clock", "ok", text)


def radio_tables() -> dict[str, dict[str, Any]]:
    return {path.stem: read_toml(path.read_text()) for path in sorted(shipped_folder("radios").glob("*.toml"))}


def _radio(radio: Radio, model: str | None) -> Iterator[Finding]:
    """Reads its settings, and changes none."""
    if not model:
        yield Finding("radio", "skip", f"name its model with --radio: {', '.join(radio_tables())}")
        return
    table = radio_tables()[model]
    try:
        with closing(Port(radio.port, radio.baud, radio.flow_control)) as port:
            found = _read_settings(port, table)
    except PitwallError as error:
        yield Finding("radio", "FAIL", f"{radio.port}: {error}", f"check radio_baud. {table['procedure']}")
        return
    for setting in table["settings"]:
        name, why, value = setting["name"], setting["why"], found.get(setting["name"])
        wanted = setting.get("value") or setting.get("by_baud", {}).get(str(radio.baud))
        wanted = setting["by_flow_control"][radio.flow_control] if "by_flow_control" in setting else wanted
        if not wanted or (value is None and setting.get("optional")):
            yield Finding("radio", "skip", f"{name}{f' is {value}' if value else ''}; see that it is {why}")
        elif value == wanted:
            yield Finding("radio", "ok", f"{name} is {value}")
        else:
            yield Finding("radio", "FAIL", f"{name} is {value or 'not given'}", f"set it to {wanted}: {why}")


def _read_settings(port: Port, table: dict[str, Any]) -> dict[str, str]:
    def reply(command: str, wait_s: float = _REPLY_S) -> str:
        port.read()
        port.write(command.encode())
        heard, end_s = b"", now_s() + 10 * wait_s  # other radios may never pause
        while now_s() < end_s and wait_ready(wait_s, [port.fileno()]):
            heard += port.read()
        return heard.decode("ascii", "ignore").strip()

    if "enter" in table:
        time.sleep(GUARD_S)
        if "OK" not in reply(table["enter"], GUARD_S):
            raise PitwallError(f"it does not answer {table['enter']}")
    found = dict(re.findall(r"S\d+: ?(\w+)[^=\n]*= ?(\d+)", reply(table["listing"]))) if "listing" in table else {}
    for setting in table["settings"]:
        if "ask" in setting and re.fullmatch(r"[ -~]{1,60}", answer := reply(setting["ask"])):
            found[setting["name"]] = answer
    if "leave" in table:
        reply(table["leave"])
    if not found:
        raise PitwallError("it gives no setting")
    return found


class _NoStores:
    """An Outbox and an Inbox for a link that only says hello. What the hub sends waits for the real box."""

    def read(self, stream: Stream, after: int, limit_bytes: int) -> Sequence[Item]:
        return []

    def dropped(self, stream: Stream) -> int:
        return 0

    cursor = dropped

    def acknowledge(self, stream: Stream, cursor: int) -> None:
        pass

    def commit(self, stream: Stream, entries: Sequence[Item | Gap]) -> None:
        raise PitwallError("this is a bench test")


def _links(
    config: Config, settings: LinkConfig, seconds: float, arrivals: list[tuple[float, int]]
) -> Iterator[Finding]:
    logging.getLogger("edge.link").setLevel(logging.ERROR)
    try:
        member = read_member(settings, config.name, not config.reference)
        member = replace(member, computer=own_computer(config.data_dir))
        link = BoxLink(member, settings.links, _NoStores(), _NoStores())
    except PitwallError as error:
        yield Finding("link", "FAIL", str(error), "install this station's folder from `pitwall site add`")
        return
    for arrived_s, time_ns in arrivals[-1:]:
        link.set_time(time_ns + round((now_s() - arrived_s) * SECOND))
    link.start()
    end_s = now_s() + seconds
    while now_s() < end_s and any(each.state != "up" for each in link.status().links):
        time.sleep(0.1)
    states = link.status().links
    link.stop()
    for medium, state, *_ in states:
        if state == "up":
            yield Finding("link", "ok", f"{medium}: the hub answers, and knows this station's key")
        else:
            yield Finding("link", "FAIL", f"{medium}: {state}", MEND_LINK[medium])


def _lcd(config: Config, ask: Ask) -> Finding:
    if not (settings := config.lcd):
        return Finding("lcd", "skip", "there is no [lcd]")
    lines = [f"Row {row + 1} ".ljust(settings.columns - 1, "-") + "|" for row in range(settings.rows)]
    try:
        with closing(Lcd(settings)) as lcd:
            lcd.show(lines)
            answer = ask(f"Does the display show {settings.rows} numbered rows, each ending in a bar?")
            lcd.show([line.ljust(settings.columns) for line in ["STOPPED", *[""] * (settings.rows - 1)]])
    except PitwallError as error:
        return Finding("lcd", "FAIL", str(error), MEND_LCD)
    return _as_seen("lcd", answer, "it shows every row whole", "turn its contrast screw, and check [lcd] size")


def _relay(config: Config, ask: Ask) -> Finding:
    if not config.relay:
        return Finding("relay", "skip", "there is no [relay]")
    if not ask("The siren will sound. Has everyone in earshot been warned?"):
        return Finding("relay", "skip", "it was not switched, as nobody said that it may be")
    try:
        with closing(Siren(config.relay)) as siren:
            siren.set(sounds=True)
            sounds = ask("Does the siren sound?")
            siren.set(sounds=False)
            stops = ask("Is it silent now?")
    except PitwallError as error:
        return Finding("relay", "FAIL", str(error), MEND_RELAY)
    remedy = "check active_high and fail_safe under [relay], which contacts are wired, and the siren's supply"
    return _as_seen("relay", sounds and stops, "it sounds, and stops", remedy)


def _as_seen(check: str, answer: bool | None, claim: str, remedy: str) -> Finding:
    if answer is None:
        return Finding(check, "skip", f"it was driven, but nobody said whether {claim}")
    return Finding(check, "ok", claim) if answer else Finding(check, "FAIL", f"it is not so that {claim}", remedy)


def _card(data_dir: Path) -> Finding:
    blocks, waits_s, remedy = [os.urandom(_CARD_BLOCK_BYTES) for _ in range(_CARD_BLOCKS)], [], "fit an industrial card"
    try:
        with tempfile.TemporaryFile(dir=data_dir, buffering=0) as file:
            for block in blocks:
                start_s = now_s()
                file.write(block)
                os.fsync(file.fileno())
                waits_s.append(now_s() - start_s)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)  # so that it is read from the card
            file.seek(0)
            if file.read() != b"".join(blocks):
                return Finding("card", "FAIL", "it reads back other bytes than were written", remedy)
    except OSError as error:
        return Finding("card", "FAIL", f"{data_dir}: {error.strerror}", remedy)
    text = f"8 MB read back whole; a write takes {1e3 * median(waits_s):.0f} ms, and at most {1e3 * max(waits_s):.0f}"
    return Finding("card", "warn", text, remedy) if max(waits_s) > _SLOW_SYNC_S else Finding("card", "ok", text)
