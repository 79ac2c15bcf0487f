import pytest

from edge.gnss.time import MILLISECOND, parse_utc
from edge.link.transports.box import Budget


def time_ms(text):
    return parse_utc(text) // MILLISECOND


def test_a_power_cut_never_lowers_the_count(tmp_path):
    budget = Budget(tmp_path / "bytes.json", 100_000)
    for _ in range(200):
        budget.charge(700)
        assert 0 <= Budget(tmp_path / "bytes.json", None).used_bytes - budget.used_bytes <= 32768
    assert budget.is_spent


def test_the_month_is_utc_by_gnss_time_and_is_kept_while_the_time_is_unknown(tmp_path):
    budget = Budget(tmp_path / "bytes.json", 1000)
    budget.charge(1000)
    budget.set_time(time_ms("2026-12-31T23:59:59Z"))
    budget.close()
    budget = Budget(tmp_path / "bytes.json", 1000)
    budget.set_time(None)
    assert budget.is_spent
    budget.set_time(time_ms("2027-01-01T00:00:00Z"))
    assert budget.used_bytes == 0


@pytest.mark.parametrize("content", [b"", b"\xff\0", b"[]", b'{"version": 1, "month": "2026-12", "bytes": "9"}'])
def test_a_damaged_usage_file_is_reported(tmp_path, caplog, content):
    (tmp_path / "bytes.json").write_bytes(content)
    assert Budget(tmp_path / "bytes.json", 1000).used_bytes == 0
    assert "cannot be read" in caplog.text


def test_a_usage_file_that_cannot_be_written_stops_nothing(tmp_path, caplog):
    budget = Budget(tmp_path / "absent" / "bytes.json", 100_000)
    for _ in range(3):
        budget.charge(40_000)
    assert budget.is_spent
    assert caplog.text.count("a restart will forget") == 1
