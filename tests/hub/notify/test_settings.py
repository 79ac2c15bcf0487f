import re
from pathlib import Path

import pytest

from edge.errors import UsageError
from edge.hub.config import load_hub_config
from tests.support.hub import make_site
from tests.support.notify import HOOK, group, settings_of

DOCS = Path(__file__).parents[3] / "docs"
EMAIL = '[email]\nserver = "mail.example.com:587"\nsender = "hub@example.com"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HOOK, "there is no [[group]]"),
        ('[[group]]\nname = "duty"', "has nobody in it"),
        ('[[group]]\nname = "duty"\nemail = ["a@example.com"]', "needs the section [email]"),
        (EMAIL + '[[group]]\nname = "duty"\nemail = ["a@example.com, b@example.com"]', "a list of addresses"),
        (EMAIL + 'security = "none"\nuser = "u"\npassword_file = "p"', "only over TLS"),
        (EMAIL + 'user = "u"', "go together"),
        (HOOK + '[[group]]\nname = "duty"\nwebhooks = ["hok"]', 'did you mean "hook"'),
        (HOOK + group("duty") * 2, "is taken"),
        (HOOK + 'fields = { text = "${txt}" }', "cannot hold ${txt}"),
        (HOOK + 'fields = { key = "${secret}" }', "secret_file goes with"),
        (HOOK + "fields = { day = 2025-01-01 }", "may hold only"),
        (HOOK + 'format = "form"', "needs fields"),
        (HOOK + 'fields = { text = "${text}" }\n' + group("duty"), "duty would not be told"),
        (HOOK + 'fields = { to = "${to}" }\n[[group]]\nname = "a"\nwebhooks = ["hook"]', "hook:ADDRESS"),
        (HOOK.replace("//", "//me:hunter2@"), "no login"),
        ('[mqtt_out]\nbroker = "mqtt://me:hunter2@example.com:1883"', "belongs in password_file"),
        (HOOK + group("duty") + '[notify]\ntime_zone = "Australia/Pert"', "Australia/Perth"),
        ('[site]\ntime_zone = "UTC+8"', "name a region and a city"),
        ('[site]\ntime_zone = "perth"', 'did you mean "Australia/Perth"'),
        (HOOK + 'fields = { action = "${event}" }', "needs ${key}"),
        (EMAIL + 'client_id = "a"', "token_url, client_id and secret_file go together"),
        (EMAIL + 'client_id = "a"\nsecret_file = "s"\ntoken_url = "http://127.0.0.1:9/"', "must begin with https"),
        ('[modbus]\nlisten = "127.0.0.1:502"\nallow = []', "a list of IP addresses"),
        ('[modbus]\nlisten = "127.0.0.1:502"\nallow = [5]', "a list of IP addresses"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, words):
    with pytest.raises(UsageError, match=re.escape(words)) as caught:
        settings_of(tmp_path, text)
    assert "hunter2" not in str(caught.value)


def test_a_new_site_has_it_all_off_and_its_examples_work(tmp_path):
    config = make_site(tmp_path / "north")
    assert config.notify is config.web is None
    links, mark, examples = config.path.read_text().partition("# [web]")
    config.path.write_text(links + re.sub(r"(?m)^# (?=\[|\w+ = )", "", mark + examples))
    config = load_hub_config(config.path)
    assert config.web and config.notify.modbus.allow and len(config.notify.channels) == 4


def test_the_examples_in_the_docs_work(tmp_path):
    text = (DOCS / "notifications.md").read_text() + (DOCS / "modbus.md").read_text()
    assert len(settings_of(tmp_path, "\n".join(re.findall(r"(?s)```toml\n(.*?)```", text))).groups) > 1
