"""Compile the C core into `edge._binding`, with cffi's declarations taken from the real headers."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from cffi import FFI

NATIVE = Path(__file__).resolve().parent
INCLUDE = NATIVE / "include"
# No fused multiply-add, so that ARM and x86 round alike.
FLAGS = ["-std=c11", "-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-wrapv", "-fvisibility=hidden"]


def headers_in_order() -> list[Path]:
    """Public headers, each after those that it includes."""
    ordered: list[Path] = []

    def visit(header: Path) -> None:
        if header not in ordered:
            for name in re.findall(r'#include "(pitwall/\w+\.h)"', header.read_text()):
                visit(INCLUDE / name)
            ordered.append(header)

    for header in sorted(INCLUDE.glob("pitwall/*.h")):
        visit(header)
    return ordered


def declared(more_source: str = "", more_flags: Sequence[str] = ()) -> FFI:
    headers = headers_in_order()
    ffi = FFI()
    for header in headers:
        ffi.cdef(re.sub(r"(?m)^#.*$", "", header.read_text()))
    ffi.set_source(
        "edge._binding",
        "".join(f'#include "pitwall/{header.name}"\n' for header in headers) + more_source,
        sources=[str(path) for path in sorted(NATIVE.glob("src/*/*.c"))],
        include_dirs=[str(INCLUDE), str(NATIVE / "src")],
        libraries=["m"],
        extra_compile_args=[*FLAGS, *more_flags],
    )
    return ffi


def build(package: Path) -> Path:
    """Build the extension module into the folder `package`, and return its path."""
    with tempfile.TemporaryDirectory() as scratch:
        built = Path(declared().compile(tmpdir=scratch))
        # A rename, so that a running process keeps the library that it has mapped.
        staged = shutil.copy(built, package / f".{os.getpid()}.so")
        return Path(staged).replace(package / built.name)


if __name__ == "__main__":
    if len(sys.argv) > 1:  # for a cross compiler: the module's C goes to that file, and the flags are printed
        declared().emit_c_code(sys.argv[1])
        print(*FLAGS)
    else:
        build(NATIVE.parent / "edge")
