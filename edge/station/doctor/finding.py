"""The outcome of one check, and the remedies that several checks share."""

from typing import Literal, NamedTuple

from edge.ports.port import Address

# The outcome of one check.


class Finding(NamedTuple):
    check: str
    verdict: Literal["ok", "warn", "FAIL", "skip"]
    text: str
    remedy: str = ""


# How to mend what is found in the same way on a running and a stopped box.

READ_LOG = "read what led to it: journalctl -u pitwall -n 50"
RECEIVER = "check its power, that its transmit goes to our receive, and [receiver] port and baud"
MEASUREMENTS = "check the antenna and its cable, and that the receiver is set to send raw measurements"
PROFILE = "stop the box, and set [receiver] profile to what `pitwall probe PORT` suggests; check the wire to its input"
SKY = "wait a minute after power-up; then check the antenna's view of the sky, its power and its cable"
ORBITS = "wait two minutes; then have the receiver or the reference send ephemerides"
LCD = "check its wires and [lcd]; `i2cdetect -y 1` shows its address, and `sudo pitwall install` switches I2C on"
RELAY = "see that no other program has the pin, and that python3-lgpio is installed; run `sudo pitwall install`"
LINK = {
    "radio": "check the radio's power and antenna, that the hub runs, and that all have the same channel and plan",
    "tls": "check the modem or network, [link] hub and ca_file, that the hub runs, and that this key is not revoked",
    "mqtt": "check the modem or network, [link] broker and its login, and that the hub runs",
}


def reference(source: Address | None) -> str:
    if source is None:
        return "check this box's link, and run `pitwall doctor` on the reference box"
    if source.is_ntrip:
        return "check the network, and the caster's address, login and mount point in [reference] source"
    way = "both radios' power, antennas, channel and baud rate" if source.scheme == "device" else "the network"
    return f"check that the reference runs and sends RTCM 3, {way}, and [reference] source"
