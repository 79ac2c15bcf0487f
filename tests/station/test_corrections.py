"""Whose a data folder is. tests/test_series.py has the cards that are replaced."""

import pytest

from edge.errors import UsageError
from edge.station.config import load_config
from edge.station.corrections import claim_folder
from tests.station.test_config import SMALLEST


@pytest.fixture
def claim(tmp_path):
    def claim(name, site=None):
        path = tmp_path / "box.toml"
        path.write_text(SMALLEST.replace('"W01"', f'"{name}"').replace("/var/lib/pitwall", str(tmp_path)))
        claim_folder(load_config(path), site)

    return claim


@pytest.mark.parametrize(("name", "site"), [("W02", "north"), ("W02", None), ("W01", "south")])
def test_a_folder_refuses_another_station_and_stays_its_own(claim, tmp_path, name, site):
    claim("W01", "north")
    owner = (tmp_path / "owner.json").read_bytes()
    with pytest.raises(UsageError, match=f"holds the data of 'W01' at 'north', and this box is '{name}'"):
        claim(name, site)
    claim("W01")
    assert (tmp_path / "owner.json").read_bytes() == owner


def test_a_box_that_joins_a_site_keeps_its_folder_and_then_belongs_to_that_site(claim):
    claim("W01")
    claim("w01", "north")
    with pytest.raises(UsageError, match="at 'north'"):
        claim("W01", "south")
