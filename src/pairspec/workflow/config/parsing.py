"""Reads a config from YAML, and checks it."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import ValidationError

from pairspec.base import InputError
from pairspec.files.formats.text import open_text
from pairspec.files.paths import reading
from pairspec.workflow.config.faults import describe
from pairspec.workflow.config.keys import Section
from pairspec.workflow.config.main import Config
from pairspec.workflow.wording import with_config_keys

Parsed = TypeVar("Parsed", bound=Section)


def parse_config(values: Mapping[str, Any], source: str = "config") -> Config:
    """Checks the values of a config. An error begins with `source`, such as the file's name."""
    return parse_section(Config, values, source)


def parse_section(section: type[Parsed], values: Mapping[str, Any], source: str) -> Parsed:
    try:
        return section.model_validate(values)
    except ValidationError as error:
        message = with_config_keys(describe(error.errors(), values))
        raise InputError(f"{source}: {message}") from None


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key. Plain YAML keeps the last one, and so could lose a spectrum."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        keys = [key.value for key, _ in node.value]
        for key, _ in node.value:
            if keys.count(key.value) > 1:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1}: {key.value} is given twice")
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    with reading(path), open_text(path) as file:
        try:
            values = yaml.load(file.read(2**24).rstrip("\x1a"), _Loader)
        except (yaml.YAMLError, RecursionError) as error:
            raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold keys such as catalogs and spectra")
    return values


def read_config(path: Path) -> Config:
    return parse_config(read_yaml(path), str(path))
