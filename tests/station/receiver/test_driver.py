import gzip
import os
import select
import threading
from contextlib import contextmanager

import pytest

from edge.formats.binary.framing import checksum
from edge.formats.ubx import frame
from edge.ports.port import OpenPort, parse_address
from edge.simulate.standins import NovatelStandIn, SeptentrioStandIn, UbloxStandIn, UnicoreStandIn
from edge.station.receiver import dialects
from edge.station.receiver.driver import ReceiverDriver
from edge.station.receiver.profiles import load_profile, profile_names
from tests.support.links import Heard, rtcm, rtcm_stream, running, serving, terminal, wait_until, write_all

NMEA = b"$GPGLL,,,,,,V,N*64\r\n"
RAWX = frame(0x02, 0x15, bytes(16))
RANGE = b"#%s*%08x\r\n" % (
    body := b"RANGEA,COM2,0,70.0,FINESTEERING,2300,1.000,00000000,0000,1;0",
    checksum("novatel-ascii", body),
)
MEAS_EPOCH = b"$@" + checksum("sbf", body := b"\xbb\x0f\x14\x00" + bytes(12)).to_bytes(2, "little") + body

MODELS = {
    "ublox-f9p": (UbloxStandIn, "ZED-F9P", RAWX),
    "ublox-f9t": (UbloxStandIn, "ZED-F9T", RAWX),
    "ublox-x20p": (UbloxStandIn, "ZED-X20P", RAWX),
    "ublox-m8t": (UbloxStandIn, "NEO-M8T", RAWX),
    "ublox-m8p": (UbloxStandIn, "NEO-M8P", RAWX),
    "ublox-legacy": (UbloxStandIn, "LEA-6T", frame(0x02, 0x10, bytes(8))),
    "novatel-oem4": (NovatelStandIn, "OEM4g2-4.00", RANGE),
    "novatel-oemv": (NovatelStandIn, "OEMV3G-4.00", RANGE),
    "novatel-oem6": (NovatelStandIn, "OEM628-1.01", RANGE),
    "novatel-oem7": (NovatelStandIn, "OEM729-2.01", RANGE),
    "septentrio": (SeptentrioStandIn, "mosaic-X5", MEAS_EPOCH),
    "unicore": (UnicoreStandIn, "UM980", rtcm(1077, bytes(20))),
}
# For each make: a part of the command that sets a 5 s interval, and what the stand-in then holds.
INTERVALS = {
    "ublox-f9p": ("0x30210001", "0x30210001", "5000"),
    "ublox-m8t": ("0x30210001", "0x30210001", "5000"),
    "novatel-oem7": ("RANGEB", "RANGEB", "ONTIME,5.000000"),
    "septentrio": ("MeasEpoch", "Stream9", "COM2, MeasEpoch, sec5"),
    "unicore": ("RTCM1077", "RTCM1077", "5"),
}
each_make = pytest.mark.parametrize("profile", ["ublox-f9p", "novatel-oem7", "septentrio", "unicore"])


def stand_in(profile, **options):
    kind, model, _ = MODELS[profile]
    return kind(model, **options)


@contextmanager
def driving(port, profile, baud=None, interval_s=1.0, silence_s=None):
    heard = Heard()
    driver = ReceiverDriver(parse_address(port), load_profile(profile), baud, interval_s, *heard.callbacks, silence_s)
    with running(driver):
        yield driver, heard


def measure(receiver, profile, driver):
    """Send epochs until the driver is content, and return its state."""

    def is_content():
        receiver.chatter(
            MODELS[profile][2] if receiver.configured.is_set() or receiver.refuse or receiver.ignore else b""
        )
        return driver.state.startswith("receiving") and driver.state

    return wait_until(is_content)


def test_every_profile_has_a_stand_in():
    assert {*MODELS, "listen"} == set(profile_names())


@pytest.mark.parametrize("profile", MODELS)
def test_a_profile_is_accepted_whole_by_its_model(profile):
    with stand_in(profile) as receiver, driving(receiver.port, profile) as (driver, heard):
        assert measure(receiver, profile, driver).startswith("receiving at")
        assert receiver.configured.is_set()
    assert not heard.said("refused")
    assert heard.said("hardware 0004" if profile == "ublox-legacy" else receiver.model)


@pytest.mark.parametrize("profile", INTERVALS)
def test_the_interval_reaches_the_receiver(profile):
    with stand_in(profile) as receiver, driving(receiver.port, profile, interval_s=5) as (driver, _):
        measure(receiver, profile, driver)
        _, name, value = INTERVALS[profile]
        assert receiver.settings[name] == value


@each_make
def test_the_baud_rate_of_a_receiver_that_speaks_only_when_asked_is_found(profile):
    with stand_in(profile, baud=9600) as receiver, driving(receiver.port, profile) as (driver, heard):
        assert measure(receiver, profile, driver) == "receiving at 9600 baud"
    assert "set the receiver's port to" in heard.wait_for("cannot fit 9600 baud")


@pytest.mark.parametrize(("profile", "baud", "interval_s"), [("novatel-oem4", 9600, 1), ("ublox-m8t", 9600, 5)])
def test_messages_that_fit_get_no_warning(profile, baud, interval_s):
    with stand_in(profile, baud=baud) as receiver, driving(receiver.port, profile, baud, interval_s) as (driver, heard):
        measure(receiver, profile, driver)
    assert not heard.said("cannot fit")


@each_make
def test_a_stated_baud_rate_that_is_wrong_is_named_as_a_suspect(profile):
    with (
        stand_in(profile, baud=9600) as receiver,
        driving(receiver.port, profile, 115200, silence_s=0.02) as (_, heard),
    ):
        wait_until(lambda: receiver.chatter(NMEA) or heard.said("check the baud rate"))
        assert not receiver.settings


@pytest.mark.parametrize("fault", ["refuse", "ignore"])
@pytest.mark.parametrize("profile", INTERVALS)
def test_a_command_that_does_not_take_is_named_and_logging_goes_on(profile, fault, monkeypatch):
    if (profile, fault) == ("unicore", "ignore"):  # only a wait shows that an entry is missing from its list
        monkeypatch.setattr(dialects, "REPLY_S", 0.3)
    options = {fault: [INTERVALS[profile][0]]}
    with stand_in(profile, **options) as receiver, driving(receiver.port, profile, interval_s=5) as (driver, heard):
        assert measure(receiver, profile, driver).endswith("; 1 of the profile's commands refused")
    (event,) = heard.said("command refused")
    assert ("CFG-RATE" if profile.startswith("ublox") else INTERVALS[profile][0]) in event
    assert (", but " in event) == (fault == "ignore")
    assert MODELS[profile][2] in heard.data


@pytest.mark.parametrize(
    ("profile", "part"),
    [("ublox-f9p", "0x10310022"), ("novatel-oem7", "BDS"), ("septentrio", "BDS"), ("unicore", "1127")],
)
def test_a_missing_constellation_is_no_fault(profile, part):
    with stand_in(profile, refuse=[part]) as receiver, driving(receiver.port, profile) as (driver, heard):
        assert "refused" not in measure(receiver, profile, driver)
        assert receiver.configured.wait(30)
    (event,) = heard.said("refused")
    assert "optional command" in event
    assert part in event


@each_make
def test_a_silent_receiver_is_reported_once_and_configured_when_it_wakes(profile):
    with (
        stand_in(profile, silent=True) as receiver,
        driving(receiver.port, profile, 115200, 1, 0.05) as (driver, heard),
    ):
        heard.wait_for("silent")
        assert driver.state == "silent; reopening"
        assert len(heard.events) == 1
        receiver.silent = False
        measure(receiver, profile, driver)


@pytest.mark.parametrize("profile", ["ublox-f9p", "unicore"])
def test_a_boot_banner_has_the_receiver_configured_again_at_once(profile):
    with stand_in(profile) as receiver, driving(receiver.port, profile, silence_s=1000) as (driver, heard):
        measure(receiver, profile, driver)
        receiver.reboot()
        heard.wait_for("rebooted")
        assert receiver.configured.wait(30)


@each_make
def test_a_reboot_to_another_baud_rate_is_survived(profile):
    with stand_in(profile, baud=115200) as receiver, driving(receiver.port, profile, silence_s=0.1) as (driver, _):
        measure(receiver, profile, driver)
        receiver.baud = 38400
        receiver.reboot()
        wait_until(lambda: measure(receiver, profile, driver) == "receiving at 38400 baud")


def test_positions_without_measurements_do_not_count_as_health():
    with UbloxStandIn() as receiver, driving(receiver.port, "ublox-f9p", silence_s=0.2) as (driver, heard):
        measure(receiver, "ublox-f9p", driver)
        receiver.banner = b""
        receiver.reboot()
        wait_until(lambda: receiver.chatter(NMEA) or (heard.said("no measurements") and receiver.configured.is_set()))
        assert not driver.state.startswith("receiving")


@each_make
def test_a_port_that_vanishes_is_opened_again(profile):
    with stand_in(profile) as receiver, driving(receiver.port, profile) as (driver, heard):
        measure(receiver, profile, driver)
        receiver.unplug()
        heard.wait_for("vanished")
        heard.wait_for("no such device")
        receiver.plug()
        assert receiver.configured.wait(30)
        measure(receiver, profile, driver)


@pytest.mark.parametrize("profile", ["ublox-f9p", "listen"])
def test_an_adapter_that_hangs_and_returns_under_another_name_is_opened_again(profile, tmp_path):
    by_id, turned = tmp_path / "by-id", tmp_path / "turned"
    with UbloxStandIn(saved=True) as hung, UbloxStandIn(saved=True) as returned:
        by_id.symlink_to(os.path.realpath(hung.port))
        with driving(str(by_id), profile, hung.baud, silence_s=0.2) as (driver, heard):
            wait_until(lambda: hung.chatter(RAWX) or driver.state.startswith("receiving"))
            hung.silent = True  # its descriptor gives no error, and nothing else
            turned.symlink_to(os.path.realpath(returned.port))
            turned.replace(by_id)
            heard.wait_for("silent; reopening")
            wait_until(lambda: returned.chatter(RAWX + NMEA) or NMEA in heard.data)


@pytest.mark.parametrize(("fitting", "given"), [("novatel-oem6", "ublox-f9p"), ("ublox-m8t", "unicore")])
def test_another_make_is_recognised_and_left_alone(fitting, given):
    with stand_in(fitting) as receiver, driving(receiver.port, given) as (_, heard):
        heard.wait_for(f'set profile = "{fitting}"')
        assert not receiver.settings


def test_a_setting_that_is_right_is_not_written_again():
    with UbloxStandIn() as receiver:
        with driving(receiver.port, "ublox-f9p") as (driver, _):
            measure(receiver, "ublox-f9p", driver)
        with driving(receiver.port, "ublox-f9p") as (driver, heard):
            wait_until(lambda: driver.state == "waiting for measurements")
    assert frame(0x05, 0x01, b"\x06\x8b") in heard.data
    assert frame(0x05, 0x01, b"\x06\x8a") not in heard.data


def test_an_interval_that_the_receiver_cannot_hold_is_reported():
    with UbloxStandIn() as receiver, driving(receiver.port, "ublox-f9p", interval_s=120) as (_, heard):
        assert "does not fit" in heard.wait_for("CFG-RATE-MEAS")


@each_make
def test_no_byte_is_lost_while_probing_and_configuring(profile):
    sent, chatter = [], MODELS[profile][0].chatter
    with stand_in(profile, saved=True) as receiver:
        turn = threading.Lock()

        def record(data):
            with turn:
                sent.append(data)
                chatter(receiver, data)

        receiver.chatter = record
        receiver.emit(rtcm_stream(3))  # before the port is open
        with driving(receiver.port, profile) as (driver, heard):
            wait_until(lambda: receiver.emit(rtcm_stream(5, 5 * len(sent))) or driver.state.startswith("receiving"))
            heard.wait_for_bytes(sum(map(len, sent)))
        assert receiver.settings
    assert heard.data == b"".join(sent)
    assert not heard.said("refused")


def test_a_receiver_that_cannot_hear_us_is_still_logged(monkeypatch):
    monkeypatch.setattr(dialects, "REPLY_S", 0.01)
    monkeypatch.setattr(OpenPort, "transfer_s", lambda *_: 0)
    with terminal() as (far_end, port), driving(port, "ublox-f9p") as (driver, heard):
        wait_until(lambda: write_all(far_end, RAWX) or driver.state.startswith("receiving"))
        assert driver.state.endswith("; not configured")
    assert heard.said("no answer to u-blox commands")


def test_a_receiver_behind_a_hub_is_configured():
    with UbloxStandIn() as receiver:

        def hub(connection):
            with open(
                receiver.port, "r+b", buffering=0, opener=lambda path, flags: os.open(path, flags | os.O_NOCTTY)
            ) as uart:
                other = {uart.fileno(): connection.fileno(), connection.fileno(): uart.fileno()}
                while data := os.read(ready := select.select(other, [], [])[0][0], 4096):
                    write_all(other[ready], data)

        with serving(hub) as port, driving(f"socket://127.0.0.1:{port}", "ublox-f9p") as (driver, _):
            assert measure(receiver, "ublox-f9p", driver) == "receiving"


@pytest.mark.parametrize(
    "name",
    [
        "rtcm3/week-rollover-STR17.rtcm3",
        "ubx/F9T-L2-5min.ubx.gz",
        "novatel/test1_rcvr1.dat",
        "novatel/test2_rcvr2.ASC",
        "sbf/log_0000.sbf",
    ],
)
def test_listen_passes_a_recording_on_unchanged_and_writes_nothing(field_data, name):
    recording = (field_data / "raw" / name).read_bytes()
    recording = gzip.decompress(recording) if name.endswith(".gz") else recording
    with terminal() as (far_end, port):
        write_all(far_end, recording[:2000])
        with driving(port, "listen") as (driver, heard):
            write_all(far_end, recording[2000:])
            wait_until(lambda: driver.state.startswith("receiving"))
        assert not select.select([far_end], [], [], 0)[0]
    assert heard.data == recording
