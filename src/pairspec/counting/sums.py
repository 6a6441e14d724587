"""Helpers for counts that are made in parts, and kept in dictionaries by term."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

from pairspec.base import InputError

Key = TypeVar("Key")
Value = TypeVar("Value", bound=Any)


def added(first: Mapping[Key, Value], second: Mapping[Key, Value]) -> dict[Key, Value]:
    """Merges two dictionaries, and adds the values of any term that is in both."""
    shared = {term: first[term] + second[term] for term in second if term in first}
    return {**first, **second, **shared}


def check_whole(coverage: Mapping[str, float], term: str) -> None:
    """Raises `InputError` unless the parts of this term add up to exactly the whole count."""
    if not math.isclose(covered := coverage.get(term, 0), 1):
        raise InputError(f"these counts are partial: they hold {covered:.0%} of {term}")
