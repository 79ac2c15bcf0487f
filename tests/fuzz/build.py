"""The C core under ASan and UBSan, and the environment in which Python can load it."""

import hashlib
import os
import shutil
import subprocess
import sysconfig
from importlib.util import find_spec
from pathlib import Path

from native import binding

ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / ".build" / "fuzz"
MEMORY_MB = 1024

_SANITIZE = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-omit-frame-pointer", "-g1", "-O1"]
_HEADERS = binding.INCLUDE, binding.NATIVE / "src", sysconfig.get_path("include")
_COMMON = ["-std=c11", "-ffp-contract=off", "-fPIC", *(f"-I{folder}" for folder in _HEADERS)]


def sanitized_module(guided: bool) -> Path:
    """A guided run needs clang's coverage counters. It is built again only when the C has changed."""
    compiler = ["clang", "-fsanitize-coverage=inline-8bit-counters,pc-table"] if guided else ["gcc"]
    if not shutil.which(compiler[0]):
        raise SystemExit(f"{compiler[0]} is not installed")
    sources, digest = sorted(binding.NATIVE.glob("src/*/*.c")), hashlib.sha256(repr(compiler + _SANITIZE).encode())
    for path in [*sources, *sorted(binding.NATIVE.rglob("*.h"))]:
        digest.update(path.read_bytes())
    module = FOLDER / f"binding-{digest.hexdigest()[:12]}.so"
    if not module.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        glue, compiled, staged = (module.with_suffix(suffix) for suffix in (".c", ".o", ".new"))
        binding.declared().emit_c_code(str(glue))
        subprocess.run([compiler[0], *_COMMON, "-c", glue, "-o", compiled], check=True)
        subprocess.run(
            [*compiler, *_COMMON, *_SANITIZE, "-shared", *sources, compiled, "-lm", "-o", staged], check=True
        )
        staged.replace(module)
    return module


def environment(guided: bool) -> dict[str, str]:
    limits = f"hard_rss_limit_mb={MEMORY_MB}:max_allocation_size_mb={MEMORY_MB // 2}"
    return os.environ | {
        "LD_PRELOAD": _runtime(guided),
        "ASAN_OPTIONS": f"detect_leaks=0:malloc_context_size=0:quarantine_size_mb=32:{limits}",
        "PYTHONMALLOC": "malloc",  # or ASan would not see past the end of a small buffer
        "PYTHONHASHSEED": "0",
        "OPENBLAS_NUM_THREADS": "1",
    }


def _runtime(guided: bool) -> str:
    if not guided:
        return subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    atheris = find_spec("atheris")
    if atheris is None:
        raise SystemExit("a guided run needs atheris: pip install atheris")
    return str(Path(atheris.origin).parents[1] / "asan_with_fuzzer.so")
