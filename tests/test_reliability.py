"""What docs/validation/reliability.md says of the tests."""

import re
from pathlib import Path

TESTS = Path(__file__).parent


def test_each_field_failure_names_a_test_that_exists():
    section = (TESTS.parent / "docs/validation/reliability.md").read_text().split("\n## ")[1]
    rows = [re.findall(r"`(test_\w+)`", line) for line in section.splitlines() if line.startswith("| ")][1:]
    defined = {name for path in TESTS.rglob("test_*.py") for name in re.findall(r"(?m)^def (\w+)", path.read_text())}
    assert len(rows) >= 21 and all(rows)
    assert {name for row in rows for name in row} - defined == set()
