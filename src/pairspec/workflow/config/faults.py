"""Turns pydantic's errors into plain sentences that name the config's keys."""

import reprlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from pairspec.workflow.config.catalogs import Catalogs
from pairspec.workflow.config.main import Config

Fault = Mapping[str, Any]  # one of pydantic's errors
Place = tuple[Any, ...]  # the keys and the list indices that lead to a value

# What a value must be, by the beginning of the type of pydantic's error. The first match is used.
_WANTED = {
    "string_too_short": "a text that is not empty",
    "string_pattern": "a name of letters, digits and _.+- that begins with a letter or a digit",
    "string": "a text",
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
    "literal": "{expected}",
    "greater_than_equal": "at least {ge:g}",
    "greater_than": "above {gt:g}",
    "less_than_equal": "at most {le:g}",
    "less_than": "below {lt:g}",
    "too_short": "a list of {min_length} or more",
    "too_long": "a list of at most {max_length}",
    **dict.fromkeys(["list", "tuple", "sequence", "is_instance"], "a list"),
    **dict.fromkeys(["dict", "model", "dataclass"], "a section of keys and values"),
}
_UNKNOWN = "extra_forbidden", "unexpected_keyword_argument", "invalid_key"


def describe(faults: Sequence[Fault], values: Mapping[str, Any]) -> str:
    """Returns one message for the faults that pydantic found in the `values` of a config."""
    by_place = defaultdict(list)
    for fault in faults:
        by_place[_place(fault, values)].append(fault)
    # A key with several forms fails once for each. The form that fits deepest is the intended one.
    outer = {place[:i] for place in by_place for i in range(len(place))}
    sentences: dict[str, str] = {}
    for place in (x for x in by_place if x not in outer):
        key = ".".join(str(x) for x in place if not isinstance(x, _Index))
        sentences.setdefault(key, _sentence(place, by_place[place]))
    return "; ".join(f"{key}: {text}" if key else text for key, text in sentences.items())


class _Index(int):
    """The index of an item in a list. A plain number in a `Place` is a key, such as an ℓ."""


def _place(fault: Fault, values: Any) -> Place:
    """Returns the place of a fault, without the names of types that pydantic puts into it."""
    place = []
    for step in fault["loc"]:
        if isinstance(values, Mapping) and step in values:
            place.append(step)
        elif isinstance(values, list | tuple) and isinstance(step, int) and step < len(values):
            place.append(_Index(step))
        else:
            continue
        values = values[step]
    is_absent = fault["type"] in ("missing", *_UNKNOWN) and isinstance(values, Mapping)
    if is_absent and (not place or place[-1] != fault["loc"][-1]):
        place.append(fault["loc"][-1])
    return tuple(place)


def _sentence(place: Place, faults: Sequence[Fault]) -> str:
    """Says what is wrong with the value at one place."""
    if names := [fault for fault in faults if fault["loc"][-1:] == ("[key]",)]:
        return f"this key must be {_wanted(names[0])}"
    for fault in faults:
        if fault["type"] == "value_error":
            return str(fault["ctx"]["error"]).removeprefix(f"{place[-1]}: " if place else "")
        if fault["type"] in _UNKNOWN:
            return "no such key" + _home_of(place)
        if fault["type"] == "missing":
            is_item = isinstance(fault["loc"][-1], int)
            return f"the list {_shown(fault['input'])} is too short" if is_item else "it is missing"
    given, is_item = faults[0]["input"], bool(place) and isinstance(place[-1], _Index)
    if is_item and place[-2] == "z_range" and isinstance(given, list):
        return (
            "it takes one range, such as [0.4, 0.6]. Only at the top level may it be a list of "
            "ranges, each of which makes a sample"
        )
    wanted = " or ".join(dict.fromkeys(map(_wanted, faults)))
    hint = ". Put it in quotes" * (wanted == "a text" and isinstance(given, int | float))
    subject = f"item {place[-1] + 1}" if is_item else "it"
    return f"{subject} must be {wanted}, not {_shown(given)}{hint}"


def _wanted(fault: Fault) -> str:
    if fault["type"] == "string_pattern_mismatch" and "ids" in fault["loc"]:
        return "a text that is not empty and has no slash"
    texts = (text for start, text in _WANTED.items() if fault["type"].startswith(start))
    return next(texts, "of another kind").format_map(fault.get("ctx", {}))


def _shown(value: Any) -> str:
    """Returns a short form of a value, with YAML's words for None, True and False."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return reprlib.repr(value)


def _home_of(place: Place) -> str:
    """Says where a misplaced key belongs, if that is at the top level or under `catalogs`."""
    if len(place) == 1 and place[0] in Catalogs.model_fields:
        return " here; it belongs under catalogs"
    is_at_top = len(place) > 1 and place[0] == "catalogs" and place[-1] in Config.model_fields
    return " here; it belongs at the top level" * is_at_top
