"""Writes an export without touching any file that an export did not make."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path

from ..support.errors import InputError
from ..support.files import write_text

MANIFEST = "export.sha256"  # in the format of sha256sum


def write_folder(folder: Path, files: Mapping[str, str]) -> list[Path]:
    """A file from an earlier export is replaced, or removed if no longer needed, unless it was edited."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but the export needs a folder")
    earlier = _read_manifest(folder / MANIFEST)
    digests = {name: hashlib.sha256(text.encode()).hexdigest() for name, text in sorted(files.items())}
    for name, digest in digests.items():
        path = folder / name
        if (path.exists() or path.is_symlink()) and _digest(path) not in (digest, earlier.get(name, "")):
            cause = "was edited after it was exported" if name in earlier else "was not made by an export"
            raise InputError(f"{path} {cause}, and would be overwritten. Move it, or export to another folder")
    for name in digests:
        write_text(folder / name, files[name])
    for path in folder.iterdir():
        if path.name in earlier and path.name not in files and _digest(path) == earlier[path.name]:
            path.unlink()
    write_text(folder / MANIFEST, "".join(f"{digest}  {name}\n" for name, digest in digests.items()))
    return [folder / name for name in (*digests, MANIFEST)]


def _digest(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() and not path.is_symlink() else None


def _read_manifest(path: Path) -> dict[str, str]:
    if not path.exists() and not path.is_symlink():
        return {}
    lines = path.read_text(encoding="utf-8", errors="replace").splitlines() if _digest(path) else []
    entries = [line.split("  ") for line in lines]
    if not entries or any(len(entry) != 2 or len(entry[0]) != 64 for entry in entries):
        raise InputError(
            f"{path} was not made by an export, and would be overwritten. Move it, or export to another folder"
        )
    return {name: digest for digest, name in entries}
