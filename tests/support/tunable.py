"""A build of the C core in which the constants of tuning.h can be set. Load it before anything else of the product."""

import importlib.util
import re
import sys
import tempfile
from pathlib import Path

from native import binding

_TABLE = (binding.NATIVE / "src/tuning.h").read_text()
NAMES, FITTED = (re.findall(rf"(?m)^TUNE\((\w+),.*{source}", _TABLE) for source in ("", " FITTED,"))
_DEFINED = '#undef TUNE\n#define TUNE(name, value, ...) double name = value;\n#include "tuning.h"\n'


def load():
    """The library, whose attributes are the constants."""
    ffi = binding.declared(_DEFINED, ["-DTUNE(name,...)=extern double name;"])
    ffi.cdef("".join(f"extern double {name};" for name in NAMES))
    with tempfile.TemporaryDirectory() as scratch:
        spec = importlib.util.spec_from_file_location("edge._binding", Path(ffi.compile(tmpdir=scratch)))
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    return module.lib
