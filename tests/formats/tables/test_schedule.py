from datetime import timezone
from zoneinfo import ZoneInfo

import pytest

from edge.errors import PitwallError
from edge.formats.tables.schedule import read_schedule
from edge.gnss.time import format_utc

PERTH, SYDNEY = ZoneInfo("Australia/Perth"), ZoneInfo("Australia/Sydney")


def read(tmp_path, text, zone=PERTH):
    (tmp_path / "blasts.csv").write_text(text)
    return read_schedule(tmp_path / "blasts.csv", zone)


@pytest.mark.parametrize(
    "text",
    [
        "time\n2025-03-04 14:30",
        "When\n2025-03-04T06:30:00Z",
        "Time\n2025-03-03T23:30:00.000-07:00",
        "time_utc\n2025/3/4 6:30",
        "Date,Time (UTC)\n2025-03-04,06:30",
        "Date,Time (UTC+8)\n20250304,1430",
        "Date,Time (AWST)\n4-Mar-25,2:30:00 PM",
        "Date (dd/mm/yyyy),Time (24h)\n04/03/2025,14:30",
        "Date (mm/dd/yy),Time (local)\n3/4/25,2.30 pm",
        "Blast date;Firing time\n04.03.2025;14.30",
        'Date,Time\n"Tuesday, March 4, 2025",14h30',
        "Date\tTime\nTue 4th March 2025\t14:30 hrs",
        "Date,Time\n2025-03-04 00:00:00,14:30:00",
        "Date\n04 Mar 2025 14:30 AWST",
        "Week 10 firings\n\nDate,Time\n4/3/2025,14:30\n13/3/2025,2 pm",
        "Date/Time\n3/4/2025 2:30 PM\n3/13/2025 12:00 AM",
    ],
)
def test_a_time_is_read_however_a_spreadsheet_saves_it(tmp_path, text):
    assert format_utc(read(tmp_path, text)[0].time_ns) == "2025-03-04T06:30:00.000Z"


def test_a_row_has_its_sector_its_name_and_whether_it_is_called_off(tmp_path):
    text = "Shot ID,Kt,Time,Sector,Status\nB-7,9,2025-03-04 12:00 am,East  wall,Cancelled\n,,2025-03-04 12:00 pm,All"
    first, second = read(tmp_path, text, timezone.utc)
    assert (first.line, format_utc(first.time_ns)[11:16], *first[2:]) == (2, "00:00", "East wall", "B-7", True)
    assert (second.line, format_utc(second.time_ns)[11:16], *second[2:]) == (3, "12:00", "", "", False)


@pytest.mark.parametrize(
    ("text", "zone", "cause"),
    [
        ("time\n2025-03-04 14:30", None, "line 2: .* does not say its time zone; give --time-zone"),
        ("time\n2025-03-04 14:30 CST", PERTH, "line 2: .*'CST', which does not say the zone"),
        ("time (AEST)\n2025-03-04 14:30", SYDNEY, "line 2: .*'AEST'"),
        ("time\n2025-04-06 02:30", SYDNEY, "line 2: .* comes twice or never in Australia/Sydney"),
        ("time\n2025-10-05 02:30", SYDNEY, "line 2: .* comes twice or never"),
        ("time\n2025-03-04 14:30\n05/03/2025 14:30", PERTH, "line 3: .* may mean 5 March or 3 May"),
        ("time\n13/03/2025 14:30\n03/14/2025 14:30", PERTH, "line 2: .* another order than other rows"),
        ("time\n25-03-14 14:30", PERTH, "line 2: .* is not a date"),
        ("time\n00/03/2025 14:30", PERTH, "line 2: .* is no day of the calendar"),
        ("date,time\n4-Mar,14:30", PERTH, "line 2: .* is not a date with its year"),
        ("date,time\nMon 4 Mar 2025,14:30", PERTH, "line 2: .* wrong day of the week"),
        ("date,time\n2025-02-30,14:30", PERTH, "line 2: .* is no day of the calendar"),
        ("date,time\n2025-03-04,14:30 pm", PERTH, "line 2: .* is no time of day"),
        ("date,time\n2025-03-04,14:00-15:00", PERTH, "line 2: .* is a span of time"),
        ("date,time\n2025-03-04,11:00-12:00", PERTH, "line 2: .* is a span of time"),
        ("date,time\n2025-03-04,14:30\n2025-03-05,", PERTH, "line 3: the time is missing"),
        ("date\n2025-03-04", PERTH, "line 2: .* has no time of day"),
        ("time\n14:30", PERTH, "line 2: .* has no date"),
        ("time\n45720.604", PERTH, "line 2: .* a spreadsheet's own number"),
        ("2025-03-04 14:30", PERTH, "no row names the columns"),
        pytest.param("time\n" + "2025-03-04 14:30\n" * 1001, PERTH, "over the limit of 1000", id="too many"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_place(tmp_path, text, zone, cause):
    with pytest.raises(PitwallError, match=f"blasts.csv: .*{cause}"):
        read(tmp_path, text, zone)
