"""The C core has no circles: not among its headers, its files or its folders."""

import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

NATIVE = Path(__file__).parents[1] / "native"
PUBLIC = NATIVE / "include" / "pitwall"
CODE = {
    path: re.sub(r"(?s)/\*.*?\*/", "", path.read_text())
    for path in (*NATIVE.glob("src/**/*.[ch]"), *PUBLIC.glob("*.h"))
}
DEFINED_IN = {
    name: path
    for path, code in CODE.items()
    for name in re.findall(r"(?m)^(?!static)\w[\w *]*?\b(pw_\w+)\([^;{]*\) \{", code)
}


def includes(path):
    names = re.findall(r'#include "(.*)"', CODE[path])
    return {NATIVE / ("include" if name.startswith("pitwall/") else "src") / name for name in names}


def calls(path):
    """The other files whose functions it names."""
    return {DEFINED_IN[name] for name in re.findall(r"\bpw_\w+", CODE[path]) if name in DEFINED_IN} - {path}


def folders_of(path):
    """A public header belongs with the files that define its functions, or else with the headers that include it."""
    if path.parent != PUBLIC:
        return {path.parent.name}
    return {each.parent.name for each in calls(path)} or {
        folder for each in PUBLIC.glob("*.h") if path in includes(each) for folder in folders_of(each)
    }


def between_folders():
    needs = defaultdict(set)
    for path in CODE:
        for folder in folders_of(path):
            needs[folder] |= {each for other in includes(path) | calls(path) for each in folders_of(other)} - {folder}
    return needs


@pytest.mark.parametrize(
    "needs",
    [{path: includes(path) for path in CODE}, {path: calls(path) for path in CODE}, between_folders()],
    ids=["includes", "calls", "folders"],
)
def test_nothing_depends_on_itself(needs):
    assert any(needs.values())
    TopologicalSorter(needs).prepare()  # its CycleError names the circle
