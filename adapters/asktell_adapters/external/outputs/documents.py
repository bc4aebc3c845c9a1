"""Entries of JSON and XML files, as text."""

import json
import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

from asktell_adapters.files.text import FileError, printable, quoted, suggestion

Labels = list[str] | None


def parse_json(text: str, may_follow_a_log: bool) -> Any:
    def parsed(text: str) -> Any:
        return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)

    try:
        try:
            return parsed(text)
        except ValueError:
            line = text.rstrip().rpartition("\n")[2]
            if not (may_follow_a_log and line.startswith(("{", "["))):
                raise
            return parsed(line)
    except (json.JSONDecodeError, RecursionError) as error:
        raise FileError(f"it is not whole JSON ({error})") from error


def _child(entry: Any, step: str) -> Any:
    if isinstance(entry, dict) and step in entry:
        return entry[step]
    names = {name.casefold(): name for name in entry} if isinstance(entry, dict) else {}
    if step.casefold() in names:
        return entry[names[step.casefold()]]
    if (
        isinstance(entry, list)
        and re.fullmatch(r"-?\d{1,9}", step)
        and -len(entry) <= int(step) < len(entry)
    ):
        return entry[int(step)]
    raise FileError(f"it has no key {quoted(step)}.{suggestion(step, list(names)[:1000])}")


def _steps(document: Any, key: str) -> list[str]:
    return [key] if isinstance(document, dict) and key in document else key.split(".")


def _descend(entry: Any, steps: Sequence[str]) -> Any:
    for step in steps:
        entry = _child(entry, step)
    return entry


def json_entry(document: Any, key: str) -> str:
    entry = _descend(document, _steps(document, key))
    if isinstance(entry, list | dict):
        raise FileError(f"{quoted(key)} is not a number; for a series, set all = true")
    if not isinstance(entry, str):
        raise FileError(f"{quoted(key)} is {'null' if entry is None else 'not a number'}")
    return entry


def json_series(document: Any, key: str, on: Sequence[str]) -> tuple[list[str], Labels]:
    """A list, an object of numbers, or one entry of each item where the key has a `*`."""
    steps = _steps(document, key)
    star = steps.index("*") if "*" in steps else len(steps)
    holder = _descend(document, steps[:star])
    if not isinstance(holder, list | dict):
        raise FileError(f"{quoted(key)} is not a list")
    items = list(holder.values()) if isinstance(holder, dict) else holder
    texts = flat([_descend(item, steps[star + 1 :]) for item in items], key)
    if not on:
        return texts, None
    if isinstance(holder, dict):
        labels = list(holder)
    else:
        # The label is in each item, or in a list beside this one.
        columns = (
            [[_child(item, name) for item in items] for name in on]
            if star < len(steps) - 1
            else [_child(_descend(document, steps[: max(star - 1, 0)]), name) for name in on]
        )
        parts = [flat([column], name) for column, name in zip(columns, on, strict=True)]
        labels = [" ".join(words) for words in zip(*parts, strict=False)]
    if len(labels) != len(texts):
        raise FileError(f"{quoted(key)} has {len(texts)} numbers and {len(labels)} labels")
    return texts, labels


def flat(entries: list[Any], key: str) -> list[str]:
    while any(isinstance(entry, list) for entry in entries):
        entries = [x for entry in entries for x in (entry if isinstance(entry, list) else [entry])]
    if not all(entry is None or isinstance(entry, str) for entry in entries):
        raise FileError(
            f"{quoted(key)} holds more than numbers; name one entry of each item, as in rows.*.flow"
        )
    return [entry or "" for entry in entries]


def parse_xml(text: str) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise FileError("it declares XML entities, which are not read")
    try:
        # The text is decoded already, so its declaration no longer applies.
        root = ElementTree.fromstring(printable(re.sub(r"\A\s*<\?xml[^>]*>", "", text)))
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise FileError(f"it is not whole XML ({error})") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def select(root: ElementTree.Element, xpath: str) -> list[tuple[ElementTree.Element, str]]:
    """ElementTree's part of XPath, with absolute paths and a closing /@attribute or /text()."""
    path, attribute = xpath.removesuffix("/text()"), None
    if closing := re.fullmatch(r"(?:(.*)/)?@([\w:.-]+)", path):
        path, attribute = closing[1] or ".", closing[2]
    if path.startswith("/"):
        document = ElementTree.Element("document")
        document.append(root)
        root, path = document, f".{path}"
    try:
        elements = root.findall(path)
    except (SyntaxError, KeyError, TypeError, StopIteration, RecursionError) as error:
        raise FileError(f"{xpath!r} is not valid, or is beyond ElementTree's XPath") from error
    found = (
        (element, element.get(attribute) if attribute else element.text) for element in elements
    )
    return [(element, text) for element, text in found if text is not None]


def xml_series(
    root: ElementTree.Element, xpath: str, on: Sequence[str]
) -> tuple[list[str], Labels]:
    """A label is an attribute or a child of the element, or of the nearest one above it."""
    found = select(root, xpath)
    if not found:
        raise FileError(f"nothing matches the xpath {quoted(xpath)}")
    parents = {child: parent for parent in root.iter() for child in parent} if on else {}

    def label(element: ElementTree.Element | None, name: str) -> str:
        while element is not None:
            if name in element.attrib:
                return element.attrib[name]
            # Only a record has its label as a child, and a long list is slow to search.
            if children := [child for child in element[:100] if child.tag == name]:
                return (children[0].text or "").strip()
            element = parents.get(element)
        raise FileError(f"what {quoted(xpath)} finds has no attribute {quoted(name)}")

    labels = [" ".join(label(element, name) for name in on) for element, _ in found] if on else None
    return [text for _, text in found], labels
