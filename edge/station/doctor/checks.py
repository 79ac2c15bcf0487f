"""The checks of a box, running or stopped, in the order in which their faults cause one another."""

import math
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from edge.errors import PitwallError
from edge.formats.binary.framing import Framer
from edge.link.transports import tls
from edge.link.transports.settings import Mqtt, Radio, Tls
from edge.link.transports.workers import SPENT
from edge.ports.listener import Listener
from edge.ports.port import Address
from edge.station.config import Config, ReceiverConfig
from edge.station.doctor import finding, host
from edge.station.doctor.finding import Finding
from edge.station.receiver.dialects import hold_measurements
from edge.station.receiver.driver import budget_warning, is_uart
from edge.station.receiver.probe import FEW_SATELLITES, WEAK_DBHZ, Findings, probe
from edge.station.status import NO_EPOCHS, NO_SOLUTION, SILENT, read_status

# Checks of a box that runs. It holds its ports, so they go by its status.

Status = dict[str, Any]

OLD_REFERENCE_S = 80.0  # the longest that the box waits by default


def check_running(config: Config, status: Status) -> Iterator[Finding]:
    yield _receiver(status)
    yield _sky(status)
    if config.reference:
        yield _reference(config, status)
    if config.link:
        yield from _links(status["link"])
    yield from _outputs(config, status)
    faults = [fault for fault in status["faults"] if fault != status["outputs"].get("relay")]
    if status["reason"] not in (None, SILENT, NO_EPOCHS, NO_SOLUTION):
        faults.append(status["reason"])
    yield from (Finding("box", "FAIL", fault, finding.READ_LOG) for fault in faults)


def _receiver(status: Status) -> Finding:
    stream = status["receiver"]
    if status["reason"] in (SILENT, NO_EPOCHS):
        remedy = finding.RECEIVER if status["reason"] == SILENT else finding.MEASUREMENTS
        return Finding("receiver", "FAIL", f"{status['reason']} ({stream['link']})", remedy)
    if not stream["link"].startswith("receiving") or ";" in stream["link"]:  # what fell short follows that
        return Finding("receiver", "warn", stream["link"], finding.PROFILE)
    return Finding("receiver", "ok", f"{stream['link']}, {stream['damaged_frames']} damaged frames")


def _sky(status: Status) -> Finding:
    if status["reason"] in (SILENT, NO_EPOCHS):
        return Finding("sky", "skip", "there are no measurements")
    count = status["receiver"]["satellites"]
    if status["state"] == "no-orbits":
        return Finding("sky", "FAIL", f"{count} satellites, but no orbits", finding.ORBITS)
    if status["state"] == "weak-geometry":
        used = status["solution"]["satellites"]
        return Finding("sky", "FAIL", f"{count} satellites, but the {used} in use give no sure position", finding.SKY)
    if count < FEW_SATELLITES:
        return Finding("sky", "FAIL", f"only {count} satellites", finding.SKY)
    return Finding("sky", "ok", f"{count} satellites")


def _reference(config: Config, status: Status) -> Finding:
    assert config.reference
    stream, remedy = status["reference"], finding.reference(config.reference.source)
    age_s = stream["epoch_age_s"]
    if age_s is None or age_s > (config.reference.timeout_s or OLD_REFERENCE_S):
        since = "yet" if age_s is None else f"for {age_s:.0f} s"
        return Finding("reference", "FAIL", f"no epoch {since} ({stream['link']})", remedy)
    if status["state"] == "no-reference" or status["reason"] == NO_SOLUTION:
        text = f"an epoch came {age_s:.0f} s ago, but none has been paired with the receiver's lately"
        return Finding("reference", "FAIL", text, "wait a minute; then check that both measure at the same times")
    if not stream["link"].startswith("receiving"):
        return Finding("reference", "FAIL", stream["link"], remedy)
    return Finding("reference", "ok", f"{stream['satellites']} satellites, {age_s:.0f} s ago")


def _links(link: Status) -> Iterator[Finding]:
    has_one_up = any(each["state"] == "up" for each in link["links"])
    for each in link["links"]:
        text = f"{each['medium']}: {each['state']}"
        if each["state"] == "up":
            yield Finding("link", "ok", f"{text}, {sum((link['backlog'] or {}).values())} records wait")
        elif each["state"] == SPENT:
            yield Finding("link", "warn", text, "raise [link] monthly_megabytes or raw_interval_s")
        else:
            yield Finding("link", "warn" if has_one_up else "FAIL", text, finding.LINK[each["medium"]])
    if not link["links"]:
        yield Finding("link", "FAIL", "it has not started", finding.READ_LOG)


def _outputs(config: Config, status: Status) -> Iterator[Finding]:
    for name, state in status["outputs"].items():
        if name == "lcd":
            yield Finding(name, "ok", state) if state == "showing" else Finding(name, "warn", state, finding.LCD)
        elif name == "relay":
            is_driven = state in ("alarm", "clear")
            yield Finding(name, "ok", state) if is_driven else Finding(name, "FAIL", state, finding.RELAY)
        elif state.startswith(("sending", "listening")):
            yield Finding("output", "ok", f"{name}: {state}")
        else:
            yield Finding("output", "FAIL", f"{name}: {state}", f"check [{'nmea' if config.reference else 'rtcm'}]")


# Checks of a box that is stopped. They open its ports and dial its hub, and change nothing.

_ONLY_RUNNING = "it can be checked only while the box runs"


def check_stopped(config: Config, patience_s: float) -> Iterator[Finding]:
    port, _, baud, interval_s = config.receiver
    try:
        found = probe(port, baud, min(patience_s, 2 + 2 * interval_s))
    except PitwallError as error:
        yield Finding("receiver", "FAIL", str(error), finding.RECEIVER)
        yield Finding("sky", "skip", "there are no measurements")
    else:
        yield _probed_receiver(config.receiver, found)
        yield _probed_sky(found)
    if reference := config.reference:
        source = reference.source
        yield (
            _probed_reference(source, reference.baud, patience_s)
            if source
            else Finding("reference", "skip", _ONLY_RUNNING)
        )
    yield from map(_link, config.link.links if config.link else ())
    yield from (Finding(name, "skip", _ONLY_RUNNING) for name in ("lcd", "relay") if getattr(config, name))


def _probed_receiver(receiver: ReceiverConfig, found: Findings) -> Finding:
    profile = receiver.profile
    if profile.dialect and found.dialect is not profile.dialect:
        text = f"a {found.dialect.make} answers" if found.dialect else "it answers no command"
        verdict = f"{text}, and the profile {profile.name} is for a {profile.dialect.make}"
        return Finding("receiver", "warn" if found.epochs_ns else "FAIL", verdict, finding.PROFILE)
    if not (profile.dialect or found.epochs_ns):
        remedy = finding.PROFILE if found.dialect else finding.MEASUREMENTS
        return Finding("receiver", "FAIL", "it sends no measurements, and the profile only listens", remedy)
    is_limited = found.baud and is_uart(found.address, found.identity)
    if found.baud and is_limited and (warning := budget_warning(profile, receiver.interval_s, found.baud)):
        return Finding("receiver", "FAIL", warning, "raise its baud rate, or [receiver] interval_s")
    if found.damaged > 1:  # one may have been cut by the start or the end
        return Finding("receiver", "warn", f"{found.damaged} damaged frames", "check the cable and its ground")
    name = f"{found.dialect.make} {found.identity}" if found.dialect else "it sends measurements"
    return Finding("receiver", "ok", name + (f", at {found.baud} baud" if is_limited else ""))


def _probed_sky(found: Findings) -> Finding:
    if not (found.sky or found.epochs_ns):
        return Finding("sky", "skip", "the receiver names no satellite; check again while the box runs")
    if len(found.sky) < FEW_SATELLITES:
        return Finding("sky", "FAIL", f"only {len(found.sky)} satellites", finding.SKY)
    strengths = [cn0 for signals in found.sky.values() for cn0 in signals.values() if not math.isnan(cn0)]
    if strengths and max(strengths) < WEAK_DBHZ:
        return Finding("sky", "warn", f"no signal reaches {WEAK_DBHZ:g} dB-Hz", finding.SKY)
    return Finding("sky", "ok", f"{len(found.sky)} satellites")


def _probed_reference(address: Address, baud: int | None, patience_s: float) -> Finding:
    if address.scheme == "device" and not os.path.exists(address.path):
        return Finding("reference", "skip", "its port does not exist")
    framer, heard = Framer(), threading.Event()

    def take(data: bytes) -> None:
        if hold_measurements(framer.feed(data)):
            heard.set()

    source = Listener(address, baud, take, lambda _: None)
    thread = threading.Thread(target=source.run, name="reference", daemon=True)
    thread.start()
    heard.wait(patience_s)
    state = source.state
    source.stop()
    thread.join()
    if heard.is_set():
        return Finding("reference", "ok", f"{address} sends measurements")
    text = f"{address}: no measurements in {patience_s:g} s ({state})"
    return Finding("reference", "FAIL", text, finding.reference(address))


def _link(link: Radio | Tls | Mqtt) -> Finding:
    if isinstance(link, Radio):
        return Finding("link", "skip", f"radio: {_ONLY_RUNNING}")
    medium = "tls" if isinstance(link, Tls) else "mqtt"
    place = f"{medium}: {link.host}:{link.port}"
    try:
        if isinstance(link, Tls):
            with closing(tls.dial(link, tls.client_context(link.ca_file))):
                return Finding("link", "ok", f"{place} is the site's hub; the key is tried when the box runs")
        with socket.create_connection((link.host, link.port), link.patience_s):
            return Finding("link", "ok", f"{place} is reached; the login is tried when the box runs")
    except (PitwallError, OSError) as error:
        return Finding("link", "FAIL", f"{place}: {tls.why(error)}", finding.LINK[medium])


# All the checks, in the order in which their faults cause one another.


def examine(config: Config, patience_s: float) -> Iterator[Finding]:
    """`patience_s` is how long the inputs of a stopped box are listened to, at most."""
    yield from host.check_ports(config)
    yield from host.check_permissions(config)
    yield from host.check_console(config)
    status = read_status(config)
    yield host.check_disk(config, status["vitals"])
    yield host.check_supply(status["vitals"])
    yield from host.check_key(config)
    if status["process"] == "running":
        yield Finding("box", "ok", "it is running")
        yield from check_running(config, status)
    elif status["process"] == "stopped":
        yield Finding("box", "warn", "it is stopped, so nothing is monitored", "sudo systemctl start pitwall")
        yield from (Finding("box", "warn", f"when it stopped: {fault}", finding.READ_LOG) for fault in status["faults"])
        yield from check_stopped(config, patience_s)
    else:
        remedy = f"if it has just started, wait; else {finding.READ_LOG}, and: sudo systemctl restart pitwall"
        yield Finding("box", "FAIL", "it holds its data folder, but gives no sign of life", remedy)
