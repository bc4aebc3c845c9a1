"""The files that are copied or linked into each attempt's folder.

Folders are always made anew and only files are linked, so a new file can never land outside.
"""

import contextlib
import glob
import os
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import NamedTuple

from asktell import SettingsError


class Entry(NamedTuple):
    source: Path
    linked: bool = False


def inside(what: str, name: str) -> PurePath:
    path = PurePath(name)
    if path.anchor or ".." in path.parts or not path.parts or "{here}" in name or "\0" in name:
        raise SettingsError(
            f"{what} must be a path inside the attempt's folder, not {name!r}: "
            "attempts that shared a file would read each other's"
        )
    return path


def matches(key: str, pattern: str, here: Path) -> list[PurePath]:
    """What a name or a pattern under `copy` or `link` stands for."""
    path = PurePath(pattern.removeprefix("{here}/"))
    if path.anchor or ".." in path.parts:
        raise SettingsError(
            f"{key} keeps a file's path, so {pattern!r} must be under {here}; "
            "put a link to it there"
        )
    if os.path.lexists(here / path):
        return [path]
    if found := sorted(glob.glob(str(path), root_dir=here, recursive=True)):
        return [PurePath(name) for name in found]
    raise SettingsError(f"{key} names {pattern!r}, and nothing in {here} matches it")


def walk(
    source: Path, target: PurePath, runs: Path | None, above: tuple[Path, ...] = ()
) -> Iterator[tuple[PurePath, Path]]:
    """A file, or a folder and all in it, without campaigns and the attempts' own folders."""
    try:
        real = source.resolve(strict=True)
        if any(part.endswith(".campaign") for part in target.parts) or (
            runs and real.is_relative_to(runs.resolve())
        ):
            return
        if real in above:
            raise SettingsError(f"{source} is a link to a folder that holds it")
        if not (real.is_dir() or real.is_file()):
            raise SettingsError(f"{source} is neither a file nor a folder")
        children = sorted(source.iterdir()) if real.is_dir() else []
    except (OSError, RuntimeError) as error:
        raise SettingsError(f"cannot read {source}: {error}") from error
    yield target, source
    for child in children:
        yield from walk(child, target / child.name, runs, (*above, real))


def place(entry: Entry, path: Path) -> None:
    if entry.source.is_dir():
        path.mkdir(parents=True, exist_ok=True)
        return
    make_room(path)
    if entry.linked:
        # Windows, and some shared disks, allow no links.
        with contextlib.suppress(OSError, NotImplementedError):
            path.symlink_to(entry.source)
            return
    shutil.copy2(entry.source, path)


def make_room(path: Path) -> None:
    """Where letter case is ignored, another spelling of this name may be a link already."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
