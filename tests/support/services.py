"""Stand-ins for the services of docs/services.md. Each refuses what its published rules refuse."""

import base64
import json
import re
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from aiosmtpd.smtp import AuthResult

SECRET = "0123456789abcdef0123456789abcdef"
_PAGE = Path(__file__).parents[2] / "docs" / "services.md"


def example(heading, folder, url):
    """As the page has it, but for the host. Its secret is put in `folder`."""
    text = re.search(rf"(?s)\n## {heading}\n.*?```toml\n(.*?)```", _PAGE.read_text())[1]
    (folder / re.search(r'secret_file = "(.*)"', text)[1]).write_text(SECRET)
    text, hosts = re.subn(r'url = "https://[^/]+', f'url = "{url}', text)
    assert hosts == 1
    return text


def _json(request):
    return json.loads(request.body) if request.headers["Content-Type"] == "application/json" else {}


def _is_link(url):
    return bool(re.fullmatch(r"https?://\S+", url))


class Teams:
    """A workflow takes Adaptive Cards of up to 28 KB. A `TextBlock` reads Markdown, and a `TextRun` does not."""

    def __init__(self):
        self.shown = []

    def __call__(self, request):
        if dict(parse_qsl(urlsplit(request.path).query)).get("sig") != SECRET:
            return 401
        if len(request.body) > 28_000:
            return 413
        body = _json(request)
        [attachment] = body["attachments"]
        card = attachment["content"]
        [container] = card["body"]
        [block] = container["items"]
        [run] = block["inlines"]
        kinds = [each["type"] for each in (body, card, container, block, run)]
        if (
            kinds != ["message", "AdaptiveCard", "Container", "RichTextBlock", "TextRun"]
            or attachment["contentType"] != "application/vnd.microsoft.card.adaptive"
            or not 1.2 <= float(card["version"]) <= 1.5
            or container["style"] not in ("default", "emphasis", "good", "attention", "warning", "accent")
            or not all(each["type"] == "Action.OpenUrl" and _is_link(each["url"]) for each in card["actions"])
        ):
            return 400
        self.shown.append((container["style"], run["text"]))
        return 202


class Slack:
    """`&`, `<` and `>` are control characters in every text. A bare one is refused here, where Slack would obey it."""

    def __init__(self):
        self.shown = []

    def __call__(self, request):
        if request.path != f"/services/{SECRET}":
            return 404
        body = _json(request)
        [attachment] = body["attachments"]
        texts = body["text"], attachment["text"], attachment["fallback"]
        if (
            not all(0 < len(text) <= 3000 and not re.search("[<>]|&(?!amp;|lt;|gt;)", text) for text in texts)
            or body.get("mrkdwn", True)
            or attachment["mrkdwn_in"]
            or not re.fullmatch("#[0-9a-f]{6}", attachment["color"])
        ):
            return 400
        text = attachment["text"].replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&")
        self.shown.append((attachment["color"], text))
        return 200


class PagerDuty:
    """Only a trigger that finds no open incident pages anyone. Other events that find none are dropped."""

    def __init__(self):
        self.open, self.shown = {}, []

    def __call__(self, request):
        body = _json(request)
        key, action, payload = body["dedup_key"], body["event_action"], body["payload"]
        if (
            (request.path, body["routing_key"]) != ("/v2/enqueue", SECRET)
            or len(request.body) > 512_000
            or action not in ("trigger", "acknowledge", "resolve")
            or not (0 < len(key) <= 255 and 0 < len(payload["summary"]) <= 1024 and payload["source"])
            or payload["severity"] not in ("critical", "error", "warning", "info")
            or not all(_is_link(link["href"]) for link in body["links"])
        ):
            return 400
        if action == "resolve":
            self.open.pop(key, None)
        elif action == "acknowledge" and key in self.open:
            self.open[key] = "acknowledged"
        elif action == "trigger" and key not in self.open:
            self.open[key] = "triggered"
            self.shown.append((payload["severity"], payload["summary"]))
        return 202


class Twilio:
    def __init__(self):
        self.shown = []

    def __call__(self, request):
        if request.headers["Authorization"] != f"Basic {base64.b64encode(f'API_KEY_SID:{SECRET}'.encode()).decode()}":
            return 401
        form = dict(parse_qsl(request.body.decode()))
        if (
            request.headers["Content-Type"] != "application/x-www-form-urlencoded"
            or not re.fullmatch(r"/2010-04-01/Accounts/\w+/Messages\.json", request.path)
            or form.keys() != {"To", "From", "Body"}
            or not all(re.fullmatch(r"\+[1-9]\d{1,14}", form[name]) for name in ("To", "From"))
            or len(form["Body"]) > 1600
        ):
            return 400
        self.shown.append((form["To"], form["Body"]))
        return 201


class Microsoft:
    """Called, it is the token endpoint. `auth_XOAUTH2` is Exchange's side of the login, for an SMTP handler."""

    mailbox, _TOKEN = "pitwall@example.com", "eyJ0eXAi.token"

    def __call__(self, request):
        wanted = {"grant_type": "client_credentials", "scope": "https://outlook.office365.com/.default"}
        wanted |= {"client_id": "APPLICATION_ID", "client_secret": SECRET}
        if request.path != "/TENANT_ID/oauth2/v2.0/token" or dict(parse_qsl(request.body.decode())) != wanted:
            return 401, json.dumps({"error_description": f"AADSTS7000215: {request.body}"}).encode()
        return 200, json.dumps({"token_type": "Bearer", "expires_in": 3599, "access_token": self._TOKEN}).encode()

    async def auth_XOAUTH2(self, server, _):
        login = await server.challenge_auth("")
        return AuthResult(
            success=login == f"user={self.mailbox}\1auth=Bearer {self._TOKEN}\1\1".encode(), handled=False
        )
