import codecs
import re
from pathlib import Path

import pytest

from edge.alarm.rules import Level, Rules
from edge.errors import UsageError
from edge.gnss.records import Station
from edge.solve.settings import Settings
from edge.station.config import load_config

MANUAL = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
SMALLEST, REFERENCE = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)


@pytest.fixture
def load(tmp_path):
    def load(text):
        path = tmp_path / "box.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(path)

    return load


def refusal(load, text):
    with pytest.raises(UsageError) as caught:
        load(text)
    assert "box.toml: " in str(caught.value)
    return str(caught.value)


def test_the_smallest_configuration_has_the_engines_defaults(load):
    config = load(SMALLEST)
    assert (config.name, config.role, config.data_dir) == ("W01", "monitor", Path("/var/lib/pitwall"))
    assert (str(config.receiver.port), config.receiver.profile.name) == ("/dev/serial0", "ublox-f9p")
    assert str(config.reference.source) == "/dev/ttyUSB0"
    assert config.settings == Settings()
    assert config.station_record == Station(name="W01")


def test_the_smallest_configuration_also_serves_a_reference(load, caplog):
    assert load(SMALLEST.replace('"monitor"', '"reference"')).reference is None
    assert "[reference] is ignored" in caplog.text


def test_a_references_marker_and_output(load):
    config = load(REFERENCE)
    assert config.station_record == Station((4033470.1, 23672.9, 4924301.3), (0, 0, 0.25), "REF1", "ASH701945C_M")
    assert (config.output.baud, config.output.listen.port, config.output.msm) == (19200, 2101, 4)


def test_a_monitors_settings(load):
    text = SMALLEST.replace("[receiver]", "antenna_height_m = 1\n[receiver]") + "position_m = [6378137, 0, 0]\n"
    text += '[solver]\nengine = "td"\nprocess_noise_mm = 0.4\ntroposphere = "model"\nelevation_mask_deg = 15\n'
    assert load(text).settings == Settings("td", 0.4, "model", 15.0, (6378137.0, 0.0, 0.0), (0.0, 0.0, 1.0))


def test_antennas(load, tmp_path):
    text = SMALLEST.replace("[receiver]", 'antenna = "A"\nantenna_azimuth_deg = 90\n[receiver]')
    text += 'antenna = "B"\nantenna_azimuth_deg = 180\n[solver]\nantennas = "site.atx"\n'
    assert "there is no file" in refusal(load, text)
    (tmp_path / "site.atx").touch()
    names = {"rover_antenna": "A", "reference_antenna": "B", "antennas": tmp_path / "site.atx"}
    assert load(text).settings == Settings(**names, rover_azimuth_deg=90, reference_azimuth_deg=180)


def test_alarm_rules(load):
    assert load(SMALLEST).rules == Rules()
    text = '[alarm]\nmovement_mm = 8\nazimuth_deg = 45\n[[level]]\nname = "amber"\ndisplacement_mm = 20\n'
    text += '[[level]]\nname = "red"\nvelocity_mm_per_day = 50\nwindow_hours = 6\ncomponent = "along"\nlatching = true'
    levels = Level("amber", 20), Level("red", None, 50, "along", 6, latching=True)
    assert load(SMALLEST + text).rules == Rules(8, levels, 45)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('[level]\nname = "a"', "headed [[level]]"),
        ('[[levels]]\nname = "a"', "did you mean [level]?"),
        ('[[level]]\nname = "a"\ndisplacement = 5', "did you mean displacement_mm?"),
        ('[[level]]\nname = "a"\ndisplacement_mm = 5\n[[level]]\nlatching = true', "number 2: name is missing"),
        ('[[level]]\nname = "a"\ndisplacement_mm = "5"', 'displacement_mm = "5" is not allowed'),
        ('[[level]]\nname = "a"\ndisplacement_mm = 5\ncomponent = "horizontl"', 'did you mean "horizontal"?'),
        ('[[level]]\nname = "a"\nvelocity_mm_per_day = 5', "needs window_hours"),
        ("[alarm]\nmovement_mm = nan", "movement_mm = nan is not allowed"),
        ("[storage]\nquota_mb = 1", "quota_mb = 1 is not allowed"),
    ],
)
def test_a_mistake_in_the_rules_is_named(load, text, expected):
    assert expected in refusal(load, SMALLEST + text)


def test_paths_are_relative_to_the_file_and_nothing_is_made(load, tmp_path):
    (tmp_path / "mine.toml").write_text('version = 1\ndescription = "ours"\n')
    text = SMALLEST.replace("/var/lib/pitwall", "data").replace("/dev/serial0", "./gps")
    config = load(text.replace("ublox-f9p", "mine.toml"))
    assert (config.data_dir, config.receiver.port.path) == (tmp_path / "data", str(tmp_path / "gps"))
    assert config.receiver.profile.description == "ours"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["box.toml", "mine.toml"]


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "cp1252"),
    ],
)
def test_notepads_savings_read_like_a_clean_file(load, caplog, mark, encoding):
    text = SMALLEST.replace("W01", "Süd 1")
    config = load(mark + text.replace("\n", " \r\n").encode(encoding))
    assert config == load(text)
    assert config.name == "Süd 1"
    assert ("read as Windows-1252" in caplog.text) == (encoding == "cp1252")  # it might be another code page


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("data_dir", "datadir", "[station] has no key datadir; did you mean data_dir?"),
        ("[receiver]", "[reciever]", "no section [reciever]; did you mean [receiver]?"),
        ("[station]", "", "name stands outside any section; it belongs under [station]"),
        ("[reference]", "", "[receiver] has no key source; it belongs under [reference]"),
        ("[receiver]", "[[receiver]]", "receiver must be one section"),
        ('name = "W01"', "", "[station] name is missing"),
        ('"monitor"', '"moniter"', 'role = "moniter" is not allowed: it must be one of "monitor", "reference"; did'),
        ('"ublox-f9p"', '"ublox-f9"', 'did you mean "ublox-f9'),
        ('"ublox-f9p"', '"gone.toml"', "[receiver] profile: "),
        ('"W01"', "W01", "line 2, column 8); [station] name must be 1 to 60 characters, in quotes"),
        ('"W01"', "\u201cW01\u201d", "curly quotes"),
        ('"W01"', '"W01"\nname = "W02"', "only once"),
        ('"W01"', '"W\\n01"', 'name = "W\\n01" is not allowed'),
        ('"/dev/serial0"', '"COM3"', 'port = "COM3" is not allowed: it must be a serial port such as'),
        ('"/dev/serial0"', '"socket://hub:99999"', 'port = "socket://hub:99999" is not allowed'),
        ('"/dev/serial0"', '"/dev/ttyUSB0"', "must differ from [receiver] port"),
        ("[reference]", "baud = 11520\n[reference]", "baud = 11520 is not allowed: it must be one of 1200, "),
        ("[reference]", "interval_s = true\n[reference]", "interval_s = true is not allowed"),
        ("[reference]", "interval_s = nan\n[reference]", "from 0.05 to 60"),
        ("[reference]", "interval_s = 0,5\n[reference]", "[receiver] interval_s must be a number of seconds"),
        ("[reference]", "[reference]\nposition_m = [50.8, 0.3, 75]", "[50.8, 0.3, 75] is not allowed: it must be [X"),
        ("[reference]", "[nmea]\nlisten = 2101\n[reference]", 'listen = 2101 is not allowed: it must be "host:port"'),
    ],
)
def test_a_mistake_is_named(load, old, new, expected):
    assert expected in refusal(load, SMALLEST.replace(old, new, 1))


@pytest.mark.parametrize(
    "line",
    [
        'source = "ntrp://me:hunter2@caster/M"',
        'source = "ntrip://me:hunter2@hunter2/@caster"',
        'source = "me:hunter2@caster:2101/M"',
        'source = "ntrip://me:hunter2/M"',
        'source = "ntrip://me:hunter2:caster:2101/M"',
        'source = ["ntrip://me:hunter2@caster/M"]',
        "source = ntrip://me:hunter2@caster/M",
        'sorce = "ntrip://me:hunter2@caster/M"',
        'password = "hunter2"',
        'source = "/dev/x"\nbaud = "ntrip://me:hunter2@caster/M"',
    ],
)
def test_a_password_is_never_shown(load, line):
    assert "hunter2" not in refusal(load, SMALLEST.replace('source = "/dev/ttyUSB0"', line))


def test_a_good_password_is_kept_but_not_printed(load):
    config = load(SMALLEST.replace("/dev/ttyUSB0", "ntrip://me:hunter2@caster/M"))
    assert config.reference.source.password == "hunter2"
    assert "hunter2" not in repr(config)


def test_files_that_are_no_configuration(load, tmp_path):
    assert "larger than 1 MiB" in refusal(load, "#" * (2 << 20))
    assert "not valid TOML" in refusal(load, bytes(range(256)))
    assert "role is missing" in refusal(load, "")
    with pytest.raises(UsageError, match=r"gone\.toml: cannot be read: No such file"):
        load_config(tmp_path / "gone.toml")


LINK = '\n[link]\nkey_file = "link.key"\nuse = ["radio"]\nradio_port = "/dev/ttyUSB1"\nradio_slot = 2\n'


def test_a_link_is_checked_without_its_key(load):
    config = load(SMALLEST.replace("/dev/ttyUSB0", "link") + LINK + "radio_guard_s = 0.1")
    assert (config.reference.source, config.link.links[0].plan.guard_s) == (None, 0.1)
    assert "needs a [link] section" in refusal(load, SMALLEST.replace("/dev/ttyUSB0", "link"))
    assert "must differ from [reference] source" in refusal(load, SMALLEST + LINK.replace("USB1", "USB0"))
    assert "radio_slot must be given" in refusal(load, SMALLEST + LINK.replace("= 2", "= 11"))
    assert "[link] hub is missing" in refusal(load, SMALLEST + LINK.replace('["radio"]', '["tls"]'))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("".join(f"k{at}." + "a." * 900 + "a=1\n" for at in range(550)), "over 32 parts (at line 1)"),
        ("x = {" + '"\\"" . ' * 5000 + "a=1}", "over 32 parts"),
        ("[station]\nname = " + "[" * 300 + "]" * 300, "name is nested"),
        ("[station]\nantenna_height_m = 0x" + "f" * 500_000, "antenna_height_m is too large"),
    ],
    ids=["keys", "inline", "nested", "number"],
)
def test_toml_that_would_exhaust_the_box_is_refused(load, text, expected):
    assert expected in refusal(load, text)


def test_a_home_folder_is_refused_unless_an_earlier_release_has_put_data_there(load, tmp_path):
    text = SMALLEST.replace("/var/lib/pitwall", "~/data")
    assert "data_dir begins with ~" in refusal(load, text)
    (tmp_path / "~").mkdir()
    assert load(text).data_dir == tmp_path / "~/data"


def test_an_offset_is_not_answered_with_the_zone_of_the_other_sign(load):
    said = refusal(load, SMALLEST + '[site]\ntime_zone = "UTC+8"\n')
    assert "Etc" not in said and "Australia/Perth" in said
