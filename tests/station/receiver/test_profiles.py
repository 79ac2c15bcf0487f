import re

import pytest
from pyubx2 import SET, UBX_CONFIG_DATABASE, UBX_MSGIDS, UBXMessage, UBXReader

from edge.errors import UsageError
from edge.formats import sbf
from edge.formats.novatel import LOG_TYPES
from edge.formats.rtcm3.ephemerides import KEPLER_MESSAGES
from edge.formats.rtcm3.observations import SYSTEM_OF_MESSAGE
from edge.formats.ubx import frame
from edge.station.receiver import dialects
from edge.station.receiver.dialects import DIALECTS
from edge.station.receiver.profiles import fitting_profile, load_profile, profile_names

OWN = 'version = 1\ndialect = "ubx"\n[[commands]]\nsend = "UBX 0x06 0x24 1 0 2"\n'


def ubx_frame(command):
    setting = dialects._parse(command.text("2000", ""))
    return frame(*setting.message, setting.payload)


@pytest.mark.parametrize("name", ["ublox-f9p", "ublox-f9t", "ublox-x20p"])
def test_each_key_is_the_one_that_pyubx2_gives_its_name_and_goes_to_ram(name):
    for command in load_profile(name).commands:
        key, value = command.name.replace("-", "_"), int(command.text("2000", "").split()[2])
        assert key in UBX_CONFIG_DATABASE
        assert ubx_frame(command) == UBXMessage.config_set(layers=1, transaction=0, cfgData=[(key, value)]).serialize()
        assert command.port in command.name


@pytest.mark.parametrize("name", ["ublox-m8t", "ublox-m8p", "ublox-legacy"])
def test_pyubx2_reads_the_older_commands_as_they_are_meant(name):
    for command in load_profile(name).commands:
        message = UBXReader.parse(ubx_frame(command), msgmode=SET)
        if message.identity == "CFG-RATE":
            assert (message.measRate, message.navRate, message.timeRef) == (2000, 1, 1)
        else:
            assert message.identity == "CFG-MSG"
            assert UBX_MSGIDS[message.payload[:2]] in command.name.split()
            assert message.payload[2] == (not command.name.endswith("off"))


def test_no_profile_of_ours_saves_to_flash():
    commands = [command.send for name in profile_names() for command in load_profile(name).commands]
    assert len(commands) > 50
    assert not [text for text in commands if re.search(r"(?i)save|CopyConfig|eccf|^UBX", text)]


@pytest.mark.parametrize("name", [name for name in profile_names() if name.startswith(("novatel", "sept", "unicore"))])
def test_only_messages_that_we_decode_are_asked_for(name):
    sent = "\n".join(command.send for command in load_profile(name).commands)
    asked = re.findall(r"(?:LOG |Stream\d+, [{}\w]*, \+?|RTCM)(\w+?)B?\b", sent.replace("UNLOG", ""))
    rtcm = map(str, [*SYSTEM_OF_MESSAGE, *KEPLER_MESSAGES, 1020])
    assert len(asked) == len(load_profile(name).commands) - 1  # the first only prepares the port
    assert set(asked) <= {*LOG_TYPES, *sbf._NAMES.values(), *rtcm} - {"Meas3Ranges"}


@pytest.mark.parametrize(("interval_s", "word"), [(0.1, "msec100"), (1, "sec1"), (60, "sec60"), (120, "min2")])
def test_septentrio_names_its_intervals(interval_s, word):
    assert DIALECTS["septentrio"].period(interval_s) == word


def test_a_profile_is_suggested_only_where_one_is_known_to_fit():
    assert fitting_profile(DIALECTS["ubx"], "NEO-M8P-2") == "ublox-m8p"
    assert fitting_profile(DIALECTS["ubx"], "ZED-X20P") == "ublox-x20p"
    assert fitting_profile(DIALECTS["septentrio"], "") == "septentrio"
    assert fitting_profile(DIALECTS["ubx"], "NEO-M8N") is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_profile_of_ones_own_needs_no_code(tmp_path, encoding):
    (tmp_path / "mine.toml").write_text(OWN, encoding, newline="\r\n")
    profile = load_profile(tmp_path / "mine.toml")
    assert profile.name == "mine"
    assert ubx_frame(profile.commands[0]) == frame(0x06, 0x24, b"\x01\x00\x02")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "version is missing"),
        (OWN.replace("= 1", "= 2"), "version is 2"),
        (OWN.replace("ubx", "gsof"), "dialect is gsof, but must be one of ubx"),
        (OWN.replace('dialect = "ubx"', ""), "dialect is missing"),
        (OWN + "optinal = true", "command 1: 'optinal' is not a key"),
        (OWN + "optional = 1", "must be true or false"),
        (OWN.replace("1 0 2", "256"), "command 1: a number is missing, or does not fit"),
        (OWN.replace("1 0 2", "{rate}"), "{rate} is unknown"),
        (OWN.replace("UBX", "CFG-CFG"), "expected CFG-VALSET"),
        (OWN.replace("ubx", "novatel").replace(" 1 0", r"\r\n"), "one line of ASCII"),
        ('version = 1\ndialect = "ubx"\ncommands = ["CFG-MSG 2 21 1"]', "expected { send"),
        ("version = 1\nbytes_per_s = -1", "0 or more"),
        ("version = 1\ncommands = [", "end of document"),
        ("#" * 70000, "at most"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_wrong_profile_is_explained(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(UsageError, match=r"mine\.toml: .*" + re.escape(message)):
        load_profile(tmp_path / "mine.toml")


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(UsageError, match=r"f9p: no such receiver profile.*ublox-f9p"):
        load_profile("f9p")
