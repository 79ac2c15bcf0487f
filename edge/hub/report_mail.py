"""Mailing the site's report when a shift, a day or a month is over."""

from collections.abc import Callable

from edge.errors import PitwallError
from edge.gnss.time import MINUTE
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import read_state, write_state
from edge.hub.config import HubConfig
from edge.hub.heartbeat import hub_time_ns
from edge.hub.notify.channels import DEADLINE_S, Attachment, DeliveryError, send_mail
from edge.hub.source import HubExports
from edge.state.export import report_name
from edge.state.history import Times
from edge.state.site import Period
from edge.survey.figures import require_matplotlib

DELAY_NS = 20 * MINUTE  # in which the boxes deliver the period's last raw epochs
MOST_OVERDUE = 3  # that are sent after the hub has been off


class ReportMailer:
    """Each mailbox gets each report once, or twice if the hub dies just as it is sent."""

    def __init__(self, config: HubConfig, database: Database, clock: Callable[[], int] = hub_time_ns) -> None:
        assert config.reports
        self._config, self._settings, self._database, self._clock = config, config.reports, database, clock
        self._sent_ns: dict[str, int] = {}  # also here, or a full disk would have one sent again and again

    def work(self) -> None:
        """A mailbox that fails holds up no other."""
        wanted: dict[Times, list[tuple[Period, str]]] = {}
        for period, mailbox in self._settings.mailboxes:
            for span in self._due(period, mailbox):
                wanted.setdefault(span, []).append((period, mailbox))
        failures: dict[str, str] = {}
        for span, recipients in sorted(wanted.items()):
            subject, text, attachment = self._letter(span)
            for period, mailbox in (each for each in recipients if each[1] not in failures):
                try:
                    send_mail(self._settings.email, mailbox, subject, text, 4 * DEADLINE_S, attachment=attachment)
                    self._mark(f"report {period} {mailbox}", span[1])
                except DeliveryError as error:
                    failures[mailbox] = f"{mailbox}: {error}"
        if failures:
            raise PitwallError("; ".join(failures.values()))

    def _due(self, period: Period, mailbox: str) -> list[Times]:
        """A new mailbox gets the last at once, which shows that it works."""
        if (name := f"report {period} {mailbox}") not in self._sent_ns:
            with snapshot(self._config.data_dir) as connection:
                self._sent_ns[name] = read_state(connection, name) or 0
        spans = [self._config.terms.last_period(period, self._clock() - DELAY_NS)]
        sent_ns = self._sent_ns[name]
        if not sent_ns or sent_ns > self._config.terms.period_at(period, self._clock())[1]:  # or the clock was wrong
            return spans
        while len(spans) < MOST_OVERDUE:
            spans.append(self._config.terms.last_period(period, spans[-1][0]))
        return [span for span in spans if span[1] > sent_ns]

    def _mark(self, name: str, end_ns: int) -> None:
        self._sent_ns[name] = end_ns
        with self._database.transaction() as connection:
            write_state(connection, name, end_ns)

    def _letter(self, span: Times) -> tuple[str, str, Attachment]:
        require_matplotlib()
        from edge.hub.report.page import site_report

        exports = HubExports(self._config)
        title, findings, html = site_report(exports, span, self._clock())
        flag = "" if findings[0][0] == "calm" else "To look at: "
        text = "\n\n".join([title, *(words for _, words in findings), "The report is attached."])
        return flag + title, text, Attachment(report_name(exports.source, span), html)
