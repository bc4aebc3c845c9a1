"""The input files of an attempt."""

import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path, PurePath

import attrs

from asktell import SettingsError
from asktell_adapters.external.inputs import tree
from asktell_adapters.external.inputs.fields import Field, PestField, Value
from asktell_adapters.external.inputs.templates import Markers, Template
from asktell_adapters.files.keys import texts_of
from asktell_adapters.files.text import count_controls, opened

_MOST_BYTES = 2**28


class Deck:
    """Templates, copies and links. `written` are the files that only the attempt may write."""

    def __init__(
        self,
        here: Path,
        markers: Markers,
        templates: object,
        copy: object,
        link: object,
        written: Collection[PurePath],
        runs: Path | None,
        exponents: bool = True,
    ) -> None:
        self._markers, self._exponents = markers, exponents
        self._entries: dict[PurePath, tree.Entry] = {}
        self._texts: dict[PurePath, tuple[Path, str]] = {}
        self._executable: set[PurePath] = set()
        self.templates: dict[PurePath, Template] = {}
        for key, patterns in (("link", link), ("copy", copy)):  # so that a copy wins
            for pattern in texts_of(_as_names(patterns), key):
                if PurePath(pattern) in written:
                    raise SettingsError(
                        f"{key} names {pattern}, which the program is to write: the old file "
                        "could pass for a result"
                    )
                for path in tree.matches(key, pattern, here):
                    for target, source in tree.walk(here / path, path, runs):
                        self._entries[target] = tree.Entry(source, key == "link")
        for target, source in _template_paths(templates, here, markers):
            if source.is_dir():
                found = tree.walk(source, target, runs)
                self._entries |= {path: tree.Entry(file) for path, file in found}
            else:
                with opened(source, f"the template {source}") as file:
                    self._texts[target] = source, file.whole(_MOST_BYTES)
                    if source.stat().st_mode & 0o100:
                        self._executable.add(target)
        stale = {str(path).casefold() for path in (*written, *self._texts)}
        self._entries = {k: v for k, v in self._entries.items() if str(k).casefold() not in stale}

    def bind(self, names: Collection[str]) -> list[str]:
        """Find the places of these names. Gives warnings."""
        templates, warnings = {}, []
        for target, (source, text) in self._texts.items():
            controls = count_controls(text)
            # A large binary file holds a short name in braces somewhere by chance.
            if controls <= 1 + len(text) / 100:
                template = Template.of_file(str(source), text, names, self._markers)
                if template.fields or not controls:
                    templates[target] = template
                    continue
            warnings.append(f"{source} is not text, so it is copied as it is; list it under copy")
        self.templates = _with_styles(templates, self._exponents)
        return warnings

    @property
    def sources(self) -> list[Path]:
        """Of the templates, in the order given."""
        return [source for source, _ in self._texts.values()]

    def has(self, name: PurePath) -> bool:
        return name in self._entries or name in self._texts

    def write(self, folder: Path, values: Mapping[str, Value]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for target, entry in self._entries.items():
            tree.place(entry, folder / target)
        for target, (source, _) in self._texts.items():
            path = folder / target
            if target not in self.templates:
                tree.place(tree.Entry(source), path)
                continue
            tree.make_room(path)
            path.write_text(self.templates[target].filled(values), "utf-8", "surrogateescape")
            if target in self._executable:
                path.chmod(path.stat().st_mode | 0o100)

    def linked_states(self) -> dict[Path, tuple[int, int]]:
        """Enough to tell afterwards whether a program wrote through a link."""
        linked = (e.source for e in self._entries.values() if e.linked and e.source.is_file())
        states = {path: path.stat() for path in linked}
        return {path: (state.st_mtime_ns, state.st_size) for path, state in states.items()}

    def require_unchanged(self, before: dict[Path, tuple[int, int]]) -> None:
        now = self.linked_states()
        if changed := [path for path, state in before.items() if now.get(path) != state]:
            raise SettingsError(
                f"{changed[0]} changed during a run, and all attempts share it through link. If "
                "the program writes it, restore it and list it under copy"
            )


def _with_styles(templates: dict[PurePath, Template], exponents: bool) -> dict[PurePath, Template]:
    """Each field knows whether it may write an exponent, and PEST's know their narrowest."""
    widths: dict[str, int] = {}
    for field in (field for template in templates.values() for field in template.fields):
        if isinstance(field, PestField):
            widths[field.name] = min(widths.get(field.name, field.width), field.width)

    def told(field: Field) -> Field:
        field = field if exponents else attrs.evolve(field, exponents=False)
        return (
            attrs.evolve(field, narrowest=widths[field.name])
            if isinstance(field, PestField)
            else field
        )

    return {
        k: attrs.evolve(own, fields=tuple(map(told, own.fields))) for k, own in templates.items()
    }


def _as_names(value: object) -> object:
    entries = value if isinstance(value, list | tuple) else [value]
    return [os.fspath(entry) if isinstance(entry, os.PathLike) else entry for entry in entries]


def _template_paths(
    templates: object, here: Path, markers: Markers
) -> Iterator[tuple[PurePath, Path]]:
    if not isinstance(templates, Mapping) or not all(
        isinstance(source, str | os.PathLike) and "\0" not in str(source)
        for source in templates.values()
    ):
        raise SettingsError(
            'templates must map files to their templates, as in { "input.dat" = "input.tmpl" }, '
            "with quotes around both"
        )
    for target, source in templates.items():
        path = tree.inside("a file in templates", str(target))
        name = str(source).replace("here".join(markers), "{here}")
        yield path, here / name.replace("{here}", str(here))
