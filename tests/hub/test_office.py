"""What the office hands on: the site's report and its mail, means, coordinates in the grid, and imported history."""

import csv
import html
import re
import shutil
import subprocess
from contextlib import closing
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from edge.cli import main
from edge.errors import PitwallError
from edge.gnss.time import DAY, HOUR, MINUTE, parse_utc
from edge.hub.archive.database import Database
from edge.hub.config import load_hub_config
from edge.hub.report_mail import ReportMailer
from edge.hub.site.setup import revoke_station
from edge.hub.source import HubSource
from edge.state.history import PeriodHistory
from edge.state.site import Site
from tests.support.notify import smtp_server
from tests.support.office import END_NS, ORIGIN_MGA, START_NS, add_sectors, failing_mm, make_pit, running
from tests.support.released import to_first_format

OLD = "Date;Time;dE (mm);dN (mm);dH (mm)\n13/02/2025;08:00;0,0;0,0;0,0\n01/03/2025;08:00;300,5;-4,0;-12,25\n"


@pytest.fixture(scope="module")
def pit(tmp_path_factory):
    add_sectors(config := make_pit(tmp_path_factory.mktemp("office") / "pit"))
    return config


@pytest.fixture
def config(pit, tmp_path):
    return load_hub_config(shutil.copytree(pit.folder, tmp_path / "pit"))


@pytest.fixture
def pitwall(config, capsys):
    """What a command prints, which must end with that code."""

    def run(command, *words, code=0):
        ended = main([*command.split(), str(config.path), *map(str, words)])
        printed = "".join(capsys.readouterr())
        assert ended == code, printed
        return printed

    return run


@pytest.fixture
def export(pitwall, tmp_path):
    def rows(form, *words):
        pitwall("export", "--format", form, "--out", tmp_path / "out.csv", *words)
        return list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))

    return rows


@pytest.fixture
def table(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "old.csv").write_text(text, encoding)
        return tmp_path / "old.csv"

    return write


def edit(config, old, new):
    assert old in config.path.read_text()
    config.path.write_text(config.path.read_text().replace(old, new))


def words_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2])).split())


@pytest.mark.parametrize(
    ("zone", "period", "moment", "start", "hours"),
    [
        ("Australia/Sydney", "day", "2025-04-06T12:00+10:00", "2025-04-06T00:00+11:00", 25),
        ("Australia/Sydney", "shift", "2025-10-05T01:00+10:00", "2025-10-04T18:00+10:00", 11),
        ("Australia/Sydney", "hour", "2025-04-06T02:30+10:00", "2025-04-06T02:00+10:00", 1),
        ("America/Santiago", "day", "2025-09-07T12:00-03:00", "2025-09-07T01:00-03:00", 23),
        ("Asia/Kathmandu", "hour", "2025-01-01T00:00Z", "2025-01-01T05:00+05:45", 1),
        ("Australia/Perth", "month", "2024-12-31T16:00Z", "2025-01-01T00:00+08:00", 744),
    ],
)
def test_periods_follow_the_sites_clocks(zone, period, moment, start, hours):
    assert Site(ZoneInfo(zone)).period_at(period, parse_utc(moment)) == (
        parse_utc(start),
        parse_utc(start) + hours * HOUR,
    )


def test_typed_times_are_local_only_by_the_sites_own_zone_and_columns_stay_utc(config, export, pitwall):
    first = ["--station", "W06", "--from", "2025-03-03T09:00", "--to", "2025-03-03T09:01"]
    assert [row["time_utc"] for row in export("csv", *first)] == ["2025-03-03T01:00:00.000Z"]
    assert export("csv", "--station", "W06", "--from", "2025-03-03T09:00Z")[0]["time_utc"].startswith(
        "2025-03-03T09:00"
    )
    edit(config, "Australia/Perth", "Australia/Sydney")
    assert "comes twice or never" in pitwall("blast", "--at", "2025-04-06T02:30", "--who", "A", "--why", "B", code=2)
    edit(config, '[site]\ntime_zone = "Australia/Sydney"\n', '[notify]\ntime_zone = "Australia/Sydney"\n[site]\n')
    assert [row["time_utc"] for row in export("csv", *first)] == ["2025-03-03T09:00:00.000Z"]


def test_the_report_of_a_day_says_what_moved_who_answered_and_what_was_not_seen(config, pitwall, tmp_path):
    revoke_station(config, "W01")
    pitwall("report", "--period", "day", "--from", "2025-03-03T12:00", "--out", tmp_path / "day.html")
    page = (tmp_path / "day.html").read_text()
    for expected in (
        "North pit: daily report 2025-03-03 00:00 UTC+8 to 2025-03-04 00:00 UTC+8",
        "Alarms standing at the end: W02 (movement), W01 (movement). Not acknowledged by then: W02 (movement).",
        "Moved beyond the noise, with no alarm: W03 (20 mm), W04 (9 mm).",
        "W01 movement 3 Mar 16:00 by engineer, 3 Mar 16:07, after 7 min: the bench is closed standing",
        "3 Mar 13:00 blast largest step 8 mm, at W04 by shotfirer: bench 4",
        "W05 87.4% 3 h from 3 Mar 01:59 9 / 19",
        "West wall Station East",
        "red 900 mm (3d)",
    ):
        assert expected in words_of(page)
    moved_mm = float(re.search(r"W01 (?:\S+ ± \S+ ){3}(\S+)", words_of(page))[1])
    assert moved_mm == pytest.approx(failing_mm(END_NS - MINUTE) - failing_mm(START_NS + DAY), abs=2)
    assert "<script" not in page and "//" not in re.sub(r"base64,\S+", "", page)


def test_a_report_is_calm_only_with_its_bound_and_never_over_silence(config, pitwall, tmp_path):
    out = tmp_path / "report.html"
    pitwall("report", "--from", "2025-03-02T01:00", "--to", "2025-03-02T01:30", "--out", out)
    assert "No alarm of the wall stood. At worst, 9 mm in plan and 19 mm in height" in out.read_text()
    for flags, words in (
        (["--period", "month"], "nothing is known of the wall"),
        ([], "days old when this was written"),
    ):
        pitwall("report", *flags, "--out", out)
        assert words in out.read_text() and 'class="calm"' not in out.read_text()
    pitwall("report", "--station", "W01", "--out", out)
    assert "2025-03-03 16:07:00 movement acknowledged" in words_of(out.read_text())


def test_reports_are_mailed_once_each_and_a_mailbox_that_fails_holds_up_no_other(config):
    with smtp_server() as mailbox, closing(Database(config.data_dir)) as database:
        email = f'[email]\nserver = "127.0.0.1:{mailbox.port}"\nsecurity = "none"\nsender = "pit@example.com"\n'
        edit(
            config,
            "[site]",
            f'{email}[[report]]\nperiod = "day"\nemail = ["nobody@example.com", "boss@example.com"]\n[site]',
        )

        def subjects_at(now_ns):
            mailer = ReportMailer(load_hub_config(config.path), database, lambda: now_ns)  # as after a restart
            with pytest.raises(PitwallError, match=r"nobody@example\.com: .* refused"):
                mailer.work()
            return [subject.split(", ")[1][:10] for subject in mailbox.subjects("boss@example.com")]

        assert subjects_at(END_NS + 10 * MINUTE) == ["2025-03-02"]
        assert subjects_at(END_NS + 21 * MINUTE) == subjects_at(END_NS + 9 * HOUR) == ["2025-03-02", "2025-03-03"]
        assert subjects_at(END_NS + 2 * DAY + HOUR)[2:] == ["2025-03-04", "2025-03-05"]
    letter = mailbox.letters[1][1]
    (attached,) = letter.iter_attachments()
    assert (
        letter["Subject"].startswith("To look at: North pit")
        and "Not acknowledged" in letter.get_body("plain").get_content()
    )
    assert attached.get_filename() == "North-pit_report_20250303T0000_20250304T0000.html"
    assert "by engineer" in attached.get_content()


def test_means_are_those_of_the_rows_by_local_hours_and_days(export):
    hours, rows = export("means"), export("csv", "--station", "W01", "--from", "2025-03-03T23:00")
    assert len(hours) == 6 * 48 and list(dict.fromkeys(row["station"] for row in hours)) == [
        f"W0{n}" for n in range(1, 7)
    ]
    last = hours[47]
    assert [last[name] for name in ("from_utc", "from_local", "zone", "solutions", "su_mm")] == [
        "2025-03-03 15:00:00", "2025-03-03 23:00:00", "UTC+8", "60", "1.80",
    ]  # fmt: skip
    assert float(last["de_mm"]) == pytest.approx(np.mean([float(row["de_mm"]) for row in rows]), abs=0.01)
    assert [row["from_local"][11:13] for row in hours if row["station"] == "W05" and not row["de_mm"]] == [
        "02",
        "03",
        "04",
    ]
    days = export("means", "--every", "day", "--station", "W03")  # whose datum was reset at 06:00
    assert [row["from_local"][8:13] for row in days] == ["02 00", "03 00", "03 06"]
    assert [float(row["de_mm"]) for row in days] == pytest.approx([6, 13.5, 4.5], abs=0.05)


def test_coordinates_are_in_the_sites_grid(config, export, pitwall):
    with running(config):
        points = {row["point"]: row for row in export("coordinates", "--frame", "site")}
        assert points == {row["point"]: row for row in export("coordinates", "--frame", "EPSG:7851")}
    assert [float(points["REF"][axis]) for axis in ("easting_m", "northing_m")] == pytest.approx(ORIGIN_MGA, abs=1e-3)
    assert "GDA2020 / MGA zone 51" in pitwall("site grid")
    edit(config, "EPSG:7851", "grid:5000,5000,400,0")
    assert re.search(r"pit.dxf lies [\d,]+ km from the stations", pitwall("site grid", code=1))


def test_imported_rows_join_the_history_marked_raise_nothing_and_are_not_doubled(config, export, pitwall, table):
    source = HubSource(config)
    before = source.station("W06"), source.records("W06", 0, END_NS)
    assert "2 are new" in pitwall("import", "--station", "W06", table(OLD, "utf-16"))
    assert "0 are new, 0 replace other values, and 2 were there" in pitwall("import", "--station", "w06", table(OLD))
    rows = export("csv", "--station", "W06")
    assert [row["state"] for row in rows[:3]] == ["imported", "imported", "ok"] and len(rows) == 2 + 2880
    assert [rows[1][name] for name in ("time_utc", "de_mm", "du_mm", "se_mm", "alarm")] == [
        "2025-03-01T00:00:00.000Z", "300.50", "-12.25", "", "none",
    ]  # fmt: skip
    assert (source.station("W06"), source.records("W06", 0, END_NS)) == before
    assert [row["source"] for row in export("means", "--every", "day", "--station", "W06")] == ["imported"] * 2 + [
        "pitwall"
    ] * 2
    movement = PeriodHistory(source, "W06", (START_NS - 30 * DAY, END_NS), 100).movement
    assert movement.is_joined and movement.moved_mm == pytest.approx([300.5, -4, -12.25], abs=1.5)
    said = pitwall("import", "--station", "W06", table(OLD), "--time-zone", "UTC+10", "--replace")
    assert "2 of earlier imports are removed" in said and len(export("csv", "--station", "W06")) == len(rows)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "Date,dE (mm),dN (mm),dU (mm)\n03/02/2025 08:00,1,2,3",
            "line 2: the time '03/02/2025 08:00' may mean 3 February or 2 March",
        ),
        (
            "Date,dE,dN,dU\n2025-02-03 08:00,1,2,3",
            "line 2: the east '1' has no unit; head its column as 'East (mm)', or give --unit",
        ),
        ("Date,dX (mm),dY (mm),dZ (mm)\n2025-02-03,1,2,3", "X and Y are not taken"),
        (
            "Date,East (m),North (m),RL (m)\n2025-02-03,356000.1,6594000.2,380.1",
            "line 2: the east '356000.1' is not allowed",
        ),
        ("Date,de_mm,dn_mm,du_mm\n2025-02-03,1,2,3\n2025-02-03,1,2,4", "line 3: has the time of line 2"),
        ("Date,de_mm,dn_mm,du_mm\n2025-02-03,1,2,3\n2052-02-03,1,2,3", "line 3: its time lies in the future"),
        ("Prism,Date,de_mm,dn_mm,du_mm\nP1,2025-02-03,1,2,3\nP2,2025-02-03,1,2,3", "several points (P1, P2)"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name_and_nothing_is_stored(config, pitwall, table, text, words):
    said = pitwall("import", "--station", "W06", table(text), code=1)
    assert "old.csv: " in said and words in said
    assert not len(HubSource(config).imported("W06", 0, 2**62).time_ns)


def test_a_log_through_the_end_of_summer_time_in_a_turned_grid_with_gaps(config, pitwall, table):
    edit(config, "EPSG:7851", "grid:5000,5000,400,90")
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00", "03:30"]
    lines = [f"P7,2024-04-07 {clock},0.010,0,{'#N/A' if n == 6 else 0}" for n, clock in enumerate(clocks)]
    flags = [table("\n".join(["Point,Time,dE,dN,dU", "P8,2024-04-07 01:00,9,9,9", *lines])), "--station", "W06"]
    flags += ["--point", "p7", "--unit", "m", "--time-zone", "Australia/Sydney"]
    assert "give --axes grid or --axes true" in pitwall("import", *flags, code=1)
    assert "1 rows are left out" in pitwall("import", *flags, "--axes", "grid")
    old = HubSource(config).imported("W06", 0, END_NS)
    assert old.time_ns.tolist() == [parse_utc("2024-04-07T01:30+11:00") + n * 30 * MINUTE for n in range(6)]
    assert old.mean_mm[0].tolist() == [0, 10, 0]  # true north is the grid's east


@pytest.mark.slow
def test_a_table_that_has_been_through_a_spreadsheet_is_the_same_history(pitwall, table, tool, tmp_path):
    path = table(
        "Date,East (mm),North (mm),Up (mm)\n2025-02-13 08:00:00,0.5,0,0\n2025-03-01 00:00:00,1300.5,-4,-12.25\n"
    )
    pitwall("import", "--station", "W06", path)
    office = [tool("soffice"), f"-env:UserInstallation=file://{tmp_path}/profile", "--headless"]
    saved, typed = tmp_path / "saved", "--infilter=CSV:44,34,76,1,,0,false,true"
    subprocess.run([*office, typed, "--convert-to", "xlsx", "--outdir", saved, path], check=True)
    assert "save the sheet as CSV" in pitwall("import", "--station", "W06", saved / "old.xlsx", code=1)
    semicolons = "csv:Text - txt - csv (StarCalc):59,34,1"
    subprocess.run([*office, "--convert-to", semicolons, "--outdir", saved, saved / "old.xlsx"], check=True)
    assert "2 were there already" in pitwall("import", "--station", "W06", saved / "old.csv")


def test_an_archive_of_the_first_format_is_read_as_it_is_and_takes_an_import(config, export, pitwall, table):
    to_first_format(config.data_dir)
    assert len(export("csv", "--station", "W06")) == 2880
    assert "It comes to 38.1 mm" in pitwall("import", "--rainfall", table("Day,Rainfall (in)\n2025-03-02,1.5\n"))
    assert HubSource(config).rainfall(0, END_NS) == [(START_NS + 12 * HOUR, 38.1)]
