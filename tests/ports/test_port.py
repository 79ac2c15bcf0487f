import pytest

from edge.ports.port import Address, parse_address, parse_outlet, parse_port


@pytest.mark.parametrize(
    ("text", "address"),
    [
        (" /dev/serial/by-path/usb-0:1.2:1.0 ", Address("device", "/dev/serial/by-path/usb-0:1.2:1.0")),
        ("socket://hub.example:4001", Address("socket", "", "hub.example", 4001)),
        ("socket://[::1]:4001", Address("socket", "", "::1", 4001)),
        ("ntrip://caster.example/PIT_1", Address("ntrip", "PIT_1", "caster.example", 2101)),
        ("NTRIPS://u:p@caster.example/M", Address("ntrips", "M", "caster.example", 443, "u", "p")),
        ("ntrip://a@b.example:p@:/#?%25@h:80/M", Address("ntrip", "M", "h", 80, "a@b.example", "p@:/#?%")),
    ],
)
def test_addresses(text, address):
    assert parse_address(text) == address


def test_the_password_is_hidden():
    address = parse_address("ntrip://user:secret@caster.example/M")
    assert str(address) == "ntrip://user:***@caster.example:2101/M"
    assert "secret" not in repr(address)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "COM3",
        "host:2101",
        "socket://host",
        "socket://host:0",
        "socket://host:65536",
        "socket://a..b:1",
        "socket://host:1?logging=debug",
        "ntrip:/user:secret@host/M",
        "http://user:secret@host/M",
        "ntrip://user:secret/M",
        "ntrip://user:secret@host",
        "ntrip://user:secret@host/M HTTP/1.0",
        "ntrip://user:secret@host/M\r\nX: y",
        "ntrip://user:secret@host/M%0d%0aX",
        "ntrip://user:secret%0d%0a@host/M",
    ],
)
def test_a_wrong_address_is_refused_without_being_quoted(text):
    with pytest.raises(ValueError, match=r"expected|may hold no") as refusal:
        parse_address(text)
    assert "secret" not in str(refusal.value)


def test_each_use_takes_its_own_kinds():
    assert parse_outlet("listen 0.0.0.0:2102") == Address("listen", "", "0.0.0.0", 2102)
    assert parse_outlet("/dev/ttyUSB0") == parse_port("/dev/ttyUSB0")
    for parse, text in [(parse_outlet, "ntrip://h/M"), (parse_outlet, "listen 2102"), (parse_port, "ntrip://h/M")]:
        with pytest.raises(ValueError, match="host:port"):
            parse(text)
