import pytest
from gpiozero import Device
from gpiozero.pins.mock import MockFactory

from edge.alarm.rules import Level, Rules
from edge.errors import PitwallError, UsageError
from edge.station.panel.devices import Siren, SirenRule
from edge.station.panel_settings import relay_fault, relay_settings
from tests.support.statuses import configured, status_of
from tests.support.web_source import WORK


@pytest.fixture
def relay(tmp_path):
    return lambda keys="": configured(tmp_path, "[relay]\npin = 17\n" + keys.replace("; ", "\n"))


@pytest.fixture
def pin(monkeypatch):
    monkeypatch.setattr(Device, "pin_factory", MockFactory())
    return Device.pin_factory.pin(17)


@pytest.mark.parametrize(
    ("keys", "case", "sounds"),
    [
        ("", {}, False),
        ("", {"alarms": ["movement"]}, True),
        ("", {"alarms": ["movement"], "seen": ["movement"]}, True),
        ("", {"alarms": ["movement"], "age_s": 20}, True),
        ("", {"alarms": ["movement"], "process": "starting"}, True),
        ("", {"alarms": ["no-data"], "state": "no-reference"}, False),
        ("", {"process": "not-responding"}, False),
        ("no_data = true", {"alarms": ["no-data"], "state": "no-reference"}, True),
        ("no_data = true", {"process": "starting"}, False),
        ('alarms = ["red"]', {"alarms": ["movement"]}, False),
        ('alarms = ["movement"]', {"alarms": ["movement", "red"]}, True),
        ("ack_silences = true", {"alarms": ["movement"], "seen": ["movement"]}, False),
        ("ack_silences = true", {"alarms": ["movement", "red"], "seen": ["movement"]}, True),
        ("fail_safe = true", {}, False),
        ("fail_safe = true", {"age_s": 20}, True),
        ("fail_safe = true", {"state": "no-reference"}, True),
        ("fail_safe = true; no_data = false", {"age_s": 20}, False),
        ("fail_safe = true; no_data = false", {"process": "starting"}, True),
        ("fail_safe = true; ack_silences = true", {"process": "not-responding", "seen": ["no-data"]}, True),
    ],
)
def test_what_sounds_from_the_start(relay, keys, case, sounds):
    config = relay(keys)
    assert SirenRule(config.relay).sounds(status_of(config, **case), 0) == sounds


def test_silence_under_maintenance_sounds_nothing_but_an_earlier_alarm_does(relay):
    config = relay("fail_safe = true")
    for alarms, sounds in (([], False), (["movement"], True)):
        status = status_of(config, alarms=alarms, age_s=900)._replace(maintenance=WORK)
        assert SirenRule(config.relay).sounds(status, 0) == sounds


@pytest.mark.parametrize("keys", ["no_data = true", "fail_safe = true"])
def test_a_silent_receiver_sounds_after_a_while_and_until_data_returns(relay, keys):
    config = relay(keys)
    rule, ages_s = SirenRule(config.relay), {0: 1, 10: 20, 100: 20, 101: 1, 110: 20, 229: 20, 230: 20, 231: 1}
    assert [at for at, age_s in ages_s.items() if rule.sounds(status_of(config, age_s=age_s), at)] == [230]


def test_a_restart_does_not_end_that_alarm(relay):
    config = relay("no_data = true")
    assert SirenRule(config.relay, silent_s=500).sounds(status_of(config, process="starting"), 0)


@pytest.mark.parametrize(
    ("keys", "alarm_level", "dead_level"),
    [
        ("", True, False),
        ("active_high = false", False, True),
        ("fail_safe = true", False, False),
        ("fail_safe = true; active_high = false", True, True),
    ],
)
def test_polarity(relay, pin, keys, alarm_level, dead_level):
    siren = Siren(relay(keys).relay)
    for sounds in (True, False, True, False):
        siren.set(sounds)
        assert pin.state == (alarm_level == sounds)
    siren.close()
    assert (pin.state, pin.function) == (dead_level, "input")


def test_a_stuck_pin_is_an_error_until_it_is_free(relay, pin, monkeypatch):
    siren = Siren(relay().relay)
    with monkeypatch.context() as stuck, pytest.raises(PitwallError, match="GPIO 17 cannot be driven: it reads back"):
        stuck.setattr(pin, "_get_state", lambda: False)
        siren.set(True)
    siren.set(True)
    assert pin.state


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('alarms = ["no-data"]', "set no_data = true"),
        ("alarms = []", "no alarm would drive the relay"),
        ("[lcd]; pins = [25, 24, 23, 17, 18, 22]", "must differ from"),
        ("[lcd]; pins = [25, 24, 23, 14, 18, 22]", "six different GPIO numbers"),
        ("[lcd]; pins = [25, 24, 23, 23, 18, [22]]", "six different GPIO numbers"),
        ('[lcd]; address = "0x27"', "without quotes"),
    ],
)
def test_a_wrong_setting_is_refused(relay, keys, message):
    with pytest.raises(UsageError, match=message):
        relay(keys)


def test_an_unknown_level_is_refused_unless_a_plan_may_bring_it_and_is_a_fault_until_then(relay):
    config = relay('alarms = ["amber"]')
    assert relay_fault(config.relay, config.rules) == "the relay waits for a level that is not in force: amber"
    assert relay_fault(config.relay, Rules(levels=(Level("amber", 20),))) is None
    with pytest.raises(UsageError, match="the alarms are movement, red"):
        relay_settings(config.relay._asdict(), config.rules, None, has_hub=False)
