"""The commented configuration files that the `site` commands write."""

import json
from collections.abc import Iterator
from urllib.parse import quote

from edge.hub.config import CA_FILE, HubConfig
from edge.hub.site.register import RegisteredStation
from edge.link.transports.settings import Mqtt
from edge.ports.port import Address

BOX_CONFIG_FILE, BOX_KEY_FILE, BROKER_CA_FILE = "station.toml", "link.key", "broker-ca.pem"

_EXAMPLES = """
# The web pages and /metrics. `pitwall user` adds the people who may log in.
# [web]
# listen = "0.0.0.0:8080"
# token_file = "web.token"  # for scripts and Prometheus

# The mine's own time and grid, for pages, reports and typed times. `pitwall site grid` checks the grid.
# [site]
# time_zone = "Australia/Perth"
# grid = "EPSG:7850"
# drawing = "pit.dxf"

# Nobody is told of an alarm until there is a [[group]]. Try yours with: pitwall test-alarm hub.toml
# [notify]
# page_url = "https://hub.example.com"  # the pages, as a phone reaches them

# [email]
# server = "smtp.example.com:587"
# sender = "pitwall@example.com"
# user = "pitwall@example.com"
# password_file = "smtp.password"

# [[webhook]]
# name = "sms"
# url = "https://sms.example.com/send"
# headers = { Authorization = "Bearer ${secret}" }
# fields = { to = "${to}", message = "${short}" }  # as your gateway names them
# secret_file = "sms.key"

# [[webhook]]
# name = "chat"
# url = "https://chat.example.com/hooks/${secret}"
# fields = { text = "${text}" }
# escape = "markdown"
# secret_file = "chat.key"

# [mqtt_out]
# broker = "mqtts://pitwall@broker.example.com:8883"
# password_file = "broker.password"

# [[group]]
# name = "duty"
# email = ["duty@example.com"]
# webhooks = ["sms:+61491570156", "chat"]
# topics = ["mine/slope/alarms"]
# all_well_at = ["07:00"]  # so that a dead hub is noticed

# [[group]]
# name = "manager"
# webhooks = ["sms:+61491570157"]
# alarms = ["movement+"]  # and all that is graver
# after_min = 15  # if nobody has acknowledged it

# Modbus TCP has no login, so list who may read it.
# [modbus]
# listen = "0.0.0.0:5020"
# allow = ["10.0.5.20"]

# A backup each day. Put it on another disk: it holds the site's keys.
# [backup]
# folder = "/mnt/backup/pitwall"

# Nothing is deleted without this. Charts, alarms and datums stay for ever.
# [retention]
# epochs_days = 90
# solutions_days = 400
# move_to = "/mnt/backup/pitwall-data"

# Solve all stations together, and test the references against each other. Any box on firm ground can be one.
# [network]
# references = ["REF", "EAST", "SOUTH"]
"""


def hub_config(site: str, address: Address, listen: Address) -> str:
    return f"""\
# The hub of one site. Start it with: pitwall hub hub.toml

[hub]
site = {_quoted(site)}
address = "{address.endpoint}"  # what boxes dial; hub.pem names this host
listen = "{listen.endpoint}"
data_dir = "archive"
no_data_after_s = 120  # with no fresh solution from a box

# Every radio of the site must have the same plan, so settle it before adding stations.
[radio]
# port = "/dev/ttyUSB0"  # the hub's own radio
baud = 19200  # of its serial port
monitors = 10  # slots
cycle_s = 5
air_bit_s = 19200
guard_s = 0.06  # silence between slots
duty_percent = 100  # the share of time that the licence gives each transmitter

[mqtt]
# broker = "mqtts://user:password@broker.example.com:8883"
# ca_file = "broker-ca.pem"  # for mqtts://
{_EXAMPLES}"""


def box_config(config: HubConfig, entry: RegisteredStation) -> str:
    reference = """\
[reference]
source = "link"  # or a base's own RTCM 3: a serial port, socket://... or ntrip://...
# second_source = "socket://10.0.5.10:2101"  # used while the first is silent

"""
    link = "".join(f"{line}\n" for line in _link_lines(config, entry))
    return f"""\
# Copy this folder to the box, check [receiver], and start it with: pitwall run {BOX_CONFIG_FILE}

[station]
name = {_quoted(entry.name)}
role = "{entry.role}"
data_dir = "/var/lib/pitwall"

[receiver]
port = "/dev/serial0"
profile = "ublox-f9p"  # `pitwall probe PORT` says what is attached

{reference if entry.role == "monitor" else ""}[link]
key_file = "{BOX_KEY_FILE}"  # secret, and for this box alone
use = {json.dumps(entry.links)}  # in order of preference
raw_interval_s = 30  # of the raw epochs that go to the hub; 0 sends none
{link}"""


def broker_of(config: HubConfig) -> Mqtt | None:
    return next((link for link in config.links if isinstance(link, Mqtt)), None)


def _link_lines(config: HubConfig, entry: RegisteredStation) -> Iterator[str]:
    if entry.role == "reference" and len(entry.slots) == 1:
        yield "live_interval_s = 30  # of the epochs that go to the monitors; one radio slot has no room for more"
    elif entry.role == "reference":
        yield "live_interval_s = 10  # of the epochs that go to the monitors"
    if "radio" in entry.links:
        yield '\nradio_port = "/dev/ttyUSB0"'
        yield f"radio_baud = {config.radio['baud']}"
        if entry.role == "monitor":
            yield f"radio_slot = {entry.slot}  # this box's alone"
        yield "# The site's plan, as under [radio] at the hub:"
        own = ("port", "baud", "flow_control")
        yield from (f"radio_{name} = {value}" for name, value in config.radio.items() if name not in own)
    if "tls" in entry.links and config.address:
        yield f'\nhub = "{config.address.endpoint}"'
        yield f'ca_file = "{CA_FILE}"'
    if "mqtt" in entry.links and (broker := broker_of(config)):
        login = f"{quote(broker.user, '')}:{quote(broker.password, '')}@" if broker.user else ""
        endpoint = Address("socket", host=broker.host, port=broker.port).endpoint
        yield f'\nbroker = "{"mqtts" if broker.ca_file else "mqtt"}://{login}{endpoint}"'
        if broker.ca_file:
            yield f'broker_ca_file = "{BROKER_CA_FILE}"'
    if entry.links != ["radio"]:
        yield "# monthly_megabytes = 500"
        yield '# modem_reset = ["mmcli", "-m", "any", "--reset"]  # run when the hub has long been out of reach'


def _quoted(name: str) -> str:
    """JSON's escapes are TOML's too."""
    return json.dumps(name, ensure_ascii=False)
