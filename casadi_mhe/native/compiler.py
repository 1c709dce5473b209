"""Compiles C into a per-user cache that is keyed by content and safe for parallel processes."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..support.errors import CompilerError

_NO_COMPILER = (
    "GaussNewton needs a C compiler, and none was found. Get one through pip with `pip install ziglang` "
    "(the `compiler` extra of casadi-mhe), install gcc or clang, or name yours in the environment variable CC. "
    "The default solver, Ipopt(), needs no compiler."
)
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def cache_folder() -> Path:
    if chosen := os.environ.get("CASADI_MHE_CACHE"):
        return Path(chosen).absolute()
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    default = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (Path(base) if base else Path.home() / default).absolute() / "casadi-mhe"


def find_compiler() -> list[str]:
    if chosen := os.environ.get("CC", "").strip():
        words = [chosen] if shutil.which(chosen) else shlex.split(chosen)
        if not (program := shutil.which(words[0])):
            raise CompilerError(f"CC is {chosen!r}, which is not a program here. {_NO_COMPILER}")
        return [os.path.abspath(program), *words[1:]]
    for name in ("cc", "gcc", "clang"):
        if program := shutil.which(name):
            return [os.path.abspath(program)]
    if importlib.util.find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "cc"]
    raise CompilerError(_NO_COMPILER)


@functools.cache
def _processor() -> str:
    """The instruction sets of this processor, where the system tells them."""
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as lines:
            return next((line for line in lines if line.startswith("flags")), "")
    except OSError:
        return ""


def _flags() -> list[str]:
    # With no fused multiply-add, the arithmetic rounds as in a plain build of the export.
    flags = ["-std=c99", "-O2", "-fPIC", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=off"]
    # Only a processor that the cache key can name gets its own instructions.
    return [*flags, "-march=native"] if _processor() else flags


def load_library(files: Mapping[str, str], units: Mapping[str, Sequence[str]]) -> ctypes.CDLL:
    """The shared library made of `units`, each a file name with its extra flags."""
    identity = (
        sorted(files.items()),
        units,
        _flags(),
        os.environ.get("CC"),
        sys.platform,
        platform.machine(),
        _processor(),
    )
    library = cache_folder() / (hashlib.sha256(repr(identity).encode()).hexdigest()[:32] + _SUFFIX)
    if not _is_whole(library):
        compiler = find_compiler()
        try:
            _build(compiler, files, units, library)
        except OSError as error:
            raise CompilerError(
                f"the native engine could not be built in {library.parent}: {error}. "
                "Set CASADI_MHE_CACHE to a folder that you can write to."
            ) from error
    try:
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise CompilerError(f"the native engine was built but does not load: {error}") from error


def _is_whole(library: Path) -> bool:
    """Loading a cut-off library would crash the process, so each ends in the digest of the rest."""
    try:
        content = library.read_bytes()
    except OSError:
        return False
    if sys.platform == "darwin":  # added bytes would break its code signature
        return bool(content)
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


def _build(compiler: list[str], files: Mapping[str, str], units: Mapping[str, Sequence[str]], library: Path) -> None:
    """Each process builds in a folder of its own, then renames the result into place."""
    library.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(prefix="build-", dir=library.parent) as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        commands = [[*compiler, *_flags(), *extra, "-c", name, "-o", f"{name}.o"] for name, extra in units.items()]
        with ThreadPoolExecutor() as pool:
            list(pool.map(functools.partial(_run, folder=folder), commands))
        built = Path(folder, library.name)
        # Zig would spend half a minute on building a run-time library that nothing here calls.
        lean = ["-rtlib=none"] if "ziglang" in compiler and sys.platform == "linux" else []
        _run([*compiler, "-shared", *lean, *(f"{name}.o" for name in units), "-lm", "-o", built.name], folder)
        if sys.platform != "darwin":
            content = built.read_bytes()
            built.write_bytes(content + hashlib.sha256(content).digest())
        if not _is_whole(library):  # another process may have finished first, and Windows locks its file
            os.replace(built, library)


def _run(command: list[str], folder: str) -> None:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    if result.returncode:
        raise CompilerError(
            f"`{shlex.join(command)}` failed:\n{result.stderr[-2000:]}\n"
            "If this compiler is broken, name another in CC, "
            "or `pip install ziglang` and set CC='python -m ziglang cc'."
        )
