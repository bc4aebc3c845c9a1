"""What is wrong or suspect in a deck's placeholders, found before anything runs.

A deck has braces of its own. So a likeness to a name is refused only if that name reaches the
simulator nowhere else, and is otherwise worth a warning at most.
"""

import difflib
import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from asktell import SettingsError
from asktell_adapters.external.inputs.fields import Field, Value
from asktell_adapters.external.inputs.templates import BRACES, OWN_NAMES, Markers, Template, marked
from asktell_adapters.files.text import listed

_MOST_LOOKED_AT = 1000
_COLUMN_WIDTHS = (5, 8, 10, 12, 15, 16, 20)
_ARITHMETIC = re.compile(r"[\w\s.+\-*/^%(),=]+")
_OTHER_MARKERS = 'set other markers, as in markers = ["@", "@"]'


def used_names(templates: Sequence[Template], derived: Mapping[str, Collection[str]]) -> set[str]:
    """Those that reach the simulator, by themselves or through a derived name."""
    used = {field.name for template in templates for field in template.fields}
    return {source for name in used for source in derived.get(name, [name])} | used & derived.keys()


def unfilled(templates: Sequence[Template]) -> Iterator[tuple[str, str]]:
    """Each lone word between markers that is no known name, after where it stands."""
    for template in (own for own in templates if own.markers is not None):
        for offset, _, inside in _strangers(template):
            name = re.sub(r":[\d.]*[deEfgG]$", "", inside)
            if name.isidentifier() and not template.text.endswith("$", 0, offset):
                yield template.where(offset), name


def placeholder_warnings(
    templates: Sequence[Template],
    needed: Collection[str],
    known: Collection[str],
    reals: Collection[str],
    markers: Markers,
    derived: Mapping[str, Collection[str]],
) -> Iterator[str]:
    """Raises for a sure mistake, and yields one warning of each kind for each template."""
    used = used_names(templates, derived)
    idle = [name for name in needed if name not in used]
    for template in templates:
        if template.markers is not None:
            unused = idle if template.is_file else [name for name in known if name not in used]
            for found in (
                list(_near_misses(template, known, unused, "seed" in used)),
                _doubled(template),
                _the_decks_own(template),
                _shifted_columns(template, reals),
            ):
                yield from itertools.islice(found, 1)
    if idle:
        names = listed(f"{markers[0]}{name}{markers[1]}" for name in idle)
        yield f"neither the command nor a template uses {names}"


def _near_misses(
    template: Template,
    known: Collection[str],
    unused: list[str],
    has_seed: bool,
) -> Iterator[str]:
    assert template.markers is not None
    left, right = template.markers
    spellings = {name.lower(): name for name in known if name not in OWN_NAMES}
    for offset, whole, inside in _strangers(template):
        if template.text.endswith("$", 0, offset):  # ${word} is the shell's
            continue
        bare = inside.partition(":")[0].strip()
        operands = [word for word in re.findall(r"[^\W\d]\w*", inside) if word in known]
        if bare in known and ":" in inside and not re.search(r"\s\w|[\"',]", inside):
            sure = bare in unused
            remedy = (
                "has no valid format. Write it as in Python, ending in d, e, E, f, g or G: "
                f"{left}{bare}:10.4f{right}"
            )
        elif _is_expression(inside) and set(operands) - set(OWN_NAMES):
            sure = False
            remedy = (
                "is left as it is, since expressions are not worked out. Let the simulator do the "
                f"sum, as in {left}{operands[0]}{right}/2; if it does already, {_OTHER_MARKERS}"
            )
        elif meant := _meant(bare, unused, has_seed):
            sure, remedy = True, f"is not a known name. Did you mean {left}{meant}{right}?"
        elif meant := spellings.get(inside.strip().lower()):
            sure, remedy = False, f"is left as it is. Did you mean {left}{meant}{right}?"
        else:
            continue
        message = f"{template.where(offset)}: {whole!r} {remedy}"
        if sure:
            raise SettingsError(message)
        yield message
    if template.markers != BRACES:
        for offset, whole, inside in marked(template.text, BRACES):
            if inside in unused and not template.text.endswith("$", 0, offset):
                message = (
                    f"{template.where(offset)}: with these markers, write {whole} as "
                    f"{left}{inside}{right}"
                )
                if inside != "id":
                    raise SettingsError(message)
                yield f"{message} if the trial's is meant; it is left as it is"


def _strangers(template: Template) -> Iterator[tuple[int, str, str]]:
    """What stands between markers and is no field, each text once."""
    assert template.markers is not None
    closing = len(template.markers[1])
    taken = {field.offset for field in template.fields}
    taken |= {field.offset + len(field.text) - closing for field in template.fields}
    seen: set[str] = set()
    for offset, whole, inside in marked(template.text, template.markers):
        if inside not in seen and offset not in taken:
            seen.add(inside)
            yield offset, whole, inside
        if len(seen) == _MOST_LOOKED_AT:
            return


def _is_expression(text: str) -> bool:
    """Arithmetic as dprepro and aprepro take it, and not a statement such as {print a}."""
    return bool(
        _ARITHMETIC.fullmatch(text)
        and re.search(r"[-+*/^%(=]", text)
        and not re.search(r"\w\s+[\w(]|[-+*/]=|\+\+|--", text)
    )


def _meant(word: str, unused: list[str], has_seed: bool) -> str | None:
    spellings = {name.lower(): name for name in unused}
    if near := difflib.get_close_matches(word.lower(), spellings, n=1, cutoff=0.75):
        return spellings[near[0]]
    return "seed" if not has_seed and "seed" in word.lower() and word.isidentifier() else None


def _doubled(template: Template) -> Iterator[str]:
    for field in template.fields if template.markers == BRACES else ():
        if template.text.startswith(f"{{{field.text}}}", max(field.offset - 1, 0)):
            yield (
                f"{template.where(field.offset)}: {{{field.text}}} keeps its outer braces; "
                "use one pair"
            )


def _the_decks_own(template: Template) -> Iterator[str]:
    """A script's variable that happens to have one of our names."""
    for field in template.fields if template.markers == BRACES else ():
        if template.text.endswith("$", 0, field.offset):
            yield (
                f"{template.where(field.offset)}: ${field.text} becomes a $ and the trial's "
                f"{field.name}. If it is the script's own variable, write ${field.name}, or "
                + _OTHER_MARKERS
            )
    for name in ("id", "seed"):
        first = next((field for field in template.fields if field.name == name), None)
        own = rf"(?m)\bfor\b[ \t(]*(\w+,[ \t]*)?{name}\b|^[ \t]*{name}[ \t]*=(?!.*\{{{name}\b)"
        if first and template.markers == BRACES and re.search(own, template.text):
            yield (
                f"{template.where(first.offset)}: {first.text} becomes the trial's {name}, but "
                f"the text sets its own {name} too. If it means that one, {_OTHER_MARKERS}"
            )


def _shifted_columns(template: Template, reals: Collection[str]) -> Iterator[str]:
    """A real with every digit, padded to a field of a usual width, with another field after it."""
    text = template.text
    bare = (field for field in template.fields if not field.format and field.name in reals)
    for field in itertools.islice(bare, _MOST_LOOKED_AT if template.is_file else 0):
        end = field.offset + len(field.text)
        line_start = text.rfind("\n", 0, field.offset) + 1
        assert template.markers is not None
        follower = re.compile(rf"( *)(?:[-+.]?\d|{re.escape(template.markers[0])})")
        if not (gap := follower.match(text, end)):
            continue
        before = text[line_start : field.offset]
        left_aligned = len(before), gap.end(1) - line_start
        right_aligned = len(before.rstrip(" ")), end - line_start
        if (not gap[1] and text[end] not in "+-") or any(
            last - first in _COLUMN_WIDTHS
            and first % (last - first) == 0
            and last - first > len(field.text) + 1
            and gap[1]
            for first, last in (left_aligned, right_aligned)
        ):
            yield (
                f"{template.where(field.offset)}: {field.text} is written with every digit, "
                "which moves what follows it. If the deck has fixed columns, give it a width, "
                f"as in {field.text.replace(field.name, field.name + ':10.4f', 1)}"
            )


def format_warnings(
    templates: Sequence[Template], extremes: Mapping[str, Sequence[Value]]
) -> Iterator[str]:
    """Write each name's start and extreme values, so that a narrow field is refused now."""
    tried: set[tuple[type[Field], str, str]] = set()
    for template in templates:
        for field in template.fields:
            if (type(field), field.name, field.text) in tried or field.name not in extremes:
                continue
            tried.add((type(field), field.name, field.text))
            texts = {value: template.written(field, value) for value in extremes[field.name]}
            for value, text in texts.items():
                if field.format.endswith("f") and value and not re.search("[1-9]", text):
                    yield (
                        f"{template.where(field.offset)}: {field.text} writes {value} as "
                        f"{text.strip()}; give it more decimals, or end the format in e"
                    )
                    break
