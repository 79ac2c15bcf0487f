import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from edge.cli import main
from edge.configuration import parse
from edge.errors import UsageError
from edge.hub.config import is_hub_config, load_hub_config
from edge.hub.site.register import read_register
from edge.hub.site.setup import add_station, create_site, revoke_station
from edge.link.transports.settings import Mqtt, Radio, Tls
from tests.support.hub import box_link_config, make_site

BROKER = ('# broker = "mqtts://user:password@broker.example.com:8883"', 'broker = "mqtt://me:p%40ss@127.0.0.1:1883"')


def test_the_commands_create_add_list_and_revoke(tmp_path, capsys):
    site = str(tmp_path / "north")
    assert main(["site", "create", site, "--name", "North pit", "--host", "hub.example.com"]) == 0
    assert main(["site", "add", site, "REF", "--role", "reference", "--link", "radio"]) == 0
    assert main(["site", "add", site, "W01", "--link", "radio", "--link", "tls"]) == 0
    assert main(["site", "add", site, "W02"]) == 0
    assert main(["site", "revoke", site, "w02"]) == 0
    capsys.readouterr()
    assert main(["site", "list", site]) == 0
    assert [line.split() for line in capsys.readouterr().out.splitlines()[1:]] == [
        ["1", "REF", "reference", "-", "radio"],
        ["2", "W01", "monitor", "1", "radio", "tls"],
        ["3", "W02", "monitor", "-", "revoked"],
    ]
    secrets = [path for path in tmp_path.rglob("*") if path.suffix in (".key", ".json", ".toml")]
    assert len(secrets) == 9
    assert not any(path.stat().st_mode & 0o077 for path in secrets)


@pytest.mark.parametrize("unix_time", [0, 1_800_000_000, 4_200_000_000])
def test_openssl_accepts_the_hub_at_any_date_and_only_for_its_hosts_and_site(tmp_path, tool, unix_time):
    for name in "ab":
        create_site(tmp_path / name, "Grube Süd", ["hub.example.com", "192.0.2.7", "2001:db8::1"])

    def accepts(authority, *check):
        command = [tool("openssl"), "verify", "-x509_strict", "-purpose", "sslserver", "-attime", str(unix_time)]
        files = ["-CAfile", tmp_path / authority / "ca.pem", tmp_path / "a" / "hub.pem"]
        return subprocess.run([*command, *check, *files], capture_output=True).returncode == 0

    assert accepts("a", "-verify_hostname", "hub.example.com")
    assert accepts("a", "-verify_ip", "192.0.2.7")
    assert not accepts("a", "-verify_hostname", "other.example.com")
    assert not accepts("b")


def test_a_box_gets_its_links_in_order_and_the_key_that_the_hub_holds(tmp_path):
    config = make_site(tmp_path, BROKER, ("cycle_s = 5", "cycle_s = 8"))
    add_station(config, "W01", links=["radio"])
    member, (mqtt, radio, tls), raw_interval_s = box_link_config(
        add_station(config, "W02", links=["mqtt", "radio", "tls"])
    )
    register = read_register(tmp_path)
    assert member == register.member(register.find("W02"))
    assert member.key != register.member(register.find("W01")).key
    assert (type(mqtt), mqtt.user, mqtt.password, mqtt.port) == (Mqtt, "me", "p@ss", 1883)
    assert (type(radio), radio.slot, radio.plan.cycle_s) == (Radio, 2, 8)
    assert (type(tls), tls.port, raw_interval_s) == (Tls, config.address.port, 30)
    assert tls.ca_file.read_bytes() == (tmp_path / "ca.pem").read_bytes()


@pytest.mark.parametrize("name", ["../../up", "'; DROP TABLE x--", 'a"b\\c', "#/+", "Süd \U0001f600", "壁"])
def test_any_name_stays_text(tmp_path, name):
    config = make_site(tmp_path, name=name)
    folder = add_station(config, name)
    assert folder.resolve().parent == tmp_path.resolve() / "boxes"
    assert config.site == parse(folder / "station.toml", {})["station"]["name"] == name
    assert box_link_config(folder).member.name == name


def test_a_revoked_name_comes_back_with_its_id_and_a_new_key(tmp_path):
    config = make_site(tmp_path, ("monitors = 10", "monitors = 2"))
    old = box_link_config(add_station(config, "W01", links=["radio"])).member
    add_station(config, "W02", links=["radio"])
    with pytest.raises(UsageError, match="all 2 radio slots are taken"):
        add_station(config, "W03", links=["radio"])
    revoke_station(config, "W01")
    add_station(config, "W03", links=["radio"])
    assert box_link_config(add_station(config, "W01")).member.key != old.key
    assert [entry[:2] + entry[4:5] for entry in read_register(tmp_path).active] == [
        (1, "W01", None),
        (2, "W02", 2),
        (3, "W03", 1),
    ]


def test_additions_at_the_same_time_are_all_kept(tmp_path):
    config = make_site(tmp_path)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: add_station(config, f"W{number}"), range(8)))
    assert [entry.id for entry in read_register(tmp_path).entries] == list(range(1, 9))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["create", "--name", "Again", "--host", "h"], "never overwritten"),
        (["create", "--name", "A", "--host", "h:80"], "cannot be dialled"),
        (["create", "--name", "A", "--host", "h", "--port", "0"], "cannot be dialled"),
        (["add", "ref"], "already has a station 'REF'"),
        (["add", "ref", "--role", "reference"], "already has a station"),
        (["prefer", "R2", "--who", "Ann", "--why", "mined out"], "has no station"),
        (["retie", "REF", "--who", " ", "--why", "knocked"], "must not be empty"),
        (["add", "a\nb"], "cannot be the name"),
        (["add", "x" * 61], "cannot be the name"),
        (["add", "W01", "--link", "mqtt"], "give [mqtt] broker"),
        (["revoke", "REFF"], "did you mean 'ref'"),
        (["request", "REF", "--from", "2025-01-02", "--to", "2025-01-01"], "earlier than --to"),
    ],
)
def test_a_wrong_command_says_why_and_changes_nothing(tmp_path, capsys, words, message):
    add_station(make_site(tmp_path), "REF", "reference")
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    assert main(["site", words[0], str(tmp_path), *words[1:]]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("no_data_after_s", "no_data_after"), "did you mean no_data_after_s"),
        (("= 120", '= "2 min"'), "a number of seconds from 1 to 86400"),
        (("listen =", "# listen ="), "no box could reach this hub"),
        (("monitors = 10", "monitors = 99"), "the cycle must be from"),
        (("[mqtt]\n# broker", "[mqtt]\nbroker"), "ca_file must be given"),
        ((BROKER[0], 'broker = "mqtt://me:secret@host"'), r'"mqtt://\*\*\*@host" is not allowed'),
    ],
)
def test_a_wrong_configuration_names_the_file_and_the_cause(tmp_path, edit, message):
    with pytest.raises(UsageError, match=f"hub.toml: .*{message}"):
        make_site(tmp_path, edit)


def test_a_hub_configuration_is_known_by_its_content_even_from_notepad(tmp_path):
    config = make_site(tmp_path)
    copy = tmp_path / "office.toml"
    copy.write_bytes(config.path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert is_hub_config(copy)
    assert load_hub_config(copy)[1:] == config[1:]
    assert not is_hub_config(add_station(config, "W01") / "station.toml")
    assert not is_hub_config(tmp_path / "missing.toml")
