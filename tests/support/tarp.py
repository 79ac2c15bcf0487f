"""The manual's response plan, and a site that has its stations."""

import re
from pathlib import Path

from edge.hub.site.setup import add_station
from edge.hub.tarp import apply_plan
from tests.support.hub import make_site

EXAMPLE = re.findall(r"(?s)```toml\n(.*?)```", (Path(__file__).parents[2] / "docs" / "tarp.md").read_text())[0]


def example_site(folder):
    config = make_site(folder)
    add_station(config, "REF", "reference")
    for name in ("N01", "N02", "N03", "E01", "E02", "S01"):
        add_station(config, name)
    return config


def level(name, mm, more=""):
    return f'[[level]]\nname = "{name}"\ndisplacement_mm = {mm}\n{more}\n'


def applied(config, text, why="a review"):
    (config.folder / "tarp.toml").write_text(text)
    return apply_plan(config, "engineer", why)
