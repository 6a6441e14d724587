"""Helpers for counts that are made in parts, and kept in dictionaries by term."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from pairspec.base import InputError

Key = TypeVar("Key")
Value = TypeVar("Value", bound=Any)


def added(first: Mapping[Key, Value], second: Mapping[Key, Value]) -> dict[Key, Value]:
    """Merges two dictionaries, and adds the values of any term that is in both."""
    shared = {term: first[term] + second[term] for term in second if term in first}
    return {**first, **second, **shared}


def table_sum(first: Value, second: Value) -> Value:
    """Adds two tables of one layout, field by field. A field is None if it is None in either."""
    both = {name: (x, getattr(second, name)) for name, x in vars(first).items() if name != "layout"}
    sums = {name: None if x is None or y is None else x + y for name, (x, y) in both.items()}
    return replace(first, **sums)


def check_whole(coverage: Mapping[str, float], term: str) -> None:
    """Raises `InputError` unless the parts of this term add up to exactly the whole count."""
    if not math.isclose(covered := coverage.get(term, 0), 1):
        raise InputError(f"these counts are partial: they hold {covered:.0%} of {term}")
