"""The manual against the product: every key, command and flag is in it, and every link in it leads somewhere."""

import argparse
import re
import shlex
from collections import Counter
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

import pytest
import tomli

from edge.cli import COMMANDS, add_command, main
from edge.configuration import Repeated
from edge.hub import config as hub
from edge.hub import tarp
from edge.simulate import scenario_file as scenario
from edge.station import config as box

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text() for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))}
MANUAL = {path: text for path, text in PAGES.items() if path.parent == ROOT / "docs"}  # what users read
FILES = box.SECTIONS, hub.SECTIONS, tarp.SECTIONS, scenario.SECTIONS
FENCED = re.compile(r"(?ms)^ *```.*?^ *```$")


def heading_of(section, keys):
    return f"[[{section}]]" if isinstance(keys, Repeated) else f"[{section}]"


def key_tables():
    """Each heading such as `[hub]`, with its table's keys and their defaults."""
    for text in MANUAL.values():
        for heading, body in re.findall(r"(?ms)^#+ `?(\[+\w+\]+)`?$(.*?)(?=^#|\Z)", FENCED.sub("", text)):
            rows = "".join(re.findall(r"(?m)^\| Key \|.*\n((?:\|.*\n)+)", body))
            yield heading, re.findall(r"(?m)^\| `(\w+)` \| ?(.*?) ?\|", rows)


SECTIONS = [(heading_of(section, keys), keys) for sections in FILES for section, keys in sections.items()]
TABLES = list(key_tables())


@pytest.mark.parametrize("heading", dict(SECTIONS))
def test_a_section_lists_exactly_its_keys_with_their_defaults(heading):
    """A key that the box and the hub share is described once."""
    keys = {name: key for each, section in SECTIONS if each == heading for name, key in section.items()}
    rows = [row for each, table in TABLES if each == heading for row in table]
    assert sorted(name for name, _ in rows) == sorted(keys)
    for name, stated in rows:
        key = keys[name]
        assert (stated == "required") == key.required, name
        if key.default not in (None, "", (), {}):
            assert key.kind.convert(tomli.loads(f"it = {stated.strip('`')}")["it"]) == key.default, name


def test_no_unknown_section_is_described():
    assert {heading for heading, _ in TABLES} <= dict(SECTIONS).keys()


def words_of(parser):
    """Its flags and subcommands, and theirs."""
    for action in parser._actions:
        if action.help != argparse.SUPPRESS and not isinstance(action, argparse._HelpAction):
            yield from action.option_strings
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield name
                yield from words_of(subparser)


def parser_of(command):
    parser = argparse.ArgumentParser(f"pitwall {command}", allow_abbrev=False)
    add_command(parser, command)
    return parser


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_and_its_flags_are_on_the_pages_that_name_it(command):
    pages = [text for text in MANUAL.values() if f"pitwall {command}" in text]
    assert pages, f"no page of docs/ has `pitwall {command}`"
    if any("](solve.md" in text for text in pages):  # the engine's flags are described once
        pages.append(PAGES[ROOT / "docs" / "solve.md"])
    assert set(words_of(parser_of(command))) - set(re.findall(r"[\w-]+", "\n".join(pages))) == set()


def examples():
    """The command lines that are set off from the text. Those with a word such as FILE or [--json] are patterns."""
    for page, text in PAGES.items():
        code = "\n".join(FENCED.findall(text) + re.findall(r"(?m)^ {4}.*", text)).replace("\\\n", "")
        for line in re.findall(r"(?m)^ *(?:\$ |sudo )?(?:\S*/)?pitwall (.*)", code):
            if not re.search(r"\[|\.\.\.|\b(CONFIG|FILE|FORMAT|TIME)\b", line):
                yield pytest.param(line, id=f"{page.relative_to(ROOT)}: {line[:60]}")


@pytest.mark.parametrize("line", list(examples()))
def test_an_example_is_accepted_as_it_is_typed(line):
    command, *arguments = takewhile(lambda word: word not in ("|", ">", "&"), shlex.split(line, comments=True))
    assert command in COMMANDS
    assert parser_of(command).parse_known_args(arguments)[1] == []


def anchors_of(text):
    """As GitHub makes them: lower case, with no punctuation, and numbered when they repeat."""
    seen = Counter()
    for heading in re.findall(r"(?m)^#+ (.*)", FENCED.sub("", text)):
        words = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", heading)
        anchor = re.sub(r"[^\w -]", "", words.lower()).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


def resolves(page, target):
    name, _, anchor = unquote(target).partition("#")
    path = (page.parent / name).resolve() if name else page
    return path.is_file() and anchor in anchors_of(path.read_text()) if anchor else path.exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_relative_link_resolves(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", PAGES[page]))
    targets = re.findall(r'(?:\]\(|\b(?:src|href)=")(?![a-z]+:)([^)"\s]+)', prose)
    assert [target for target in targets if not resolves(page, target)] == []


@pytest.mark.parametrize("folder", ["docs", "docs/internals"])
def test_an_index_leads_to_every_page_of_its_folder(folder):
    index = ROOT / folder / "README.md"
    pages = [page for page in PAGES if page.parent == index.parent and page != index]
    assert [page.name for page in pages if f"]({page.name})" not in PAGES[index]] == []


def test_every_source_file_and_module_that_is_named_exists():
    text = "\n".join(PAGES.values())
    paths = re.findall(r"`((?:edge|native|tests|firmware_cfg)/[\w/.*-]*)`", text)
    modules = re.findall(r"-m ((?:edge|tests)(?:\.[a-z_]+)+)(?![\w.]*[A-Z])", text)
    paths += [module.replace(".", "/") + "*" for module in modules]
    assert paths and [path for path in paths if not any(ROOT.glob(path.rstrip("/")))] == []


def test_the_settings_of_the_walkthrough_load_in_the_files_that_it_adds_them_to(tmp_path):
    for_hub, for_monitor = re.findall(r"(?s)```toml\n(.*?)```", MANUAL[ROOT / "docs" / "walkthrough.md"])
    site = tmp_path / "north"
    assert main(["site", "create", str(site), "--name", "North pit", "--host", "127.0.0.1"]) == 0
    assert main(["site", "add", str(site), "REF", "--role", "reference"]) == 0
    assert main(["site", "add", str(site), "W01"]) == 0
    office, monitor = site / "hub.toml", site / "boxes" / "002-W01" / "station.toml"
    office.write_text(office.read_text() + for_hub)
    monitor.write_text(monitor.read_text() + for_monitor)
    assert hub.load_hub_config(office).notify.groups
    assert box.load_config(monitor).relay.fail_safe


def test_the_architecture_lists_the_packages_of_the_tree_in_the_order_of_their_layers():
    table = PAGES[ROOT / "docs" / "architecture.md"].split("| Package of `edge/` |")[1].split("\n\n")[0]
    listed = [" | ".join(re.findall(r"`(\w+)`", row.split("|")[1])) for row in table.splitlines()[2:]]
    contracts = tomli.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    assert listed == contracts[0]["layers"]
