"""Reads a config from YAML, and turns pydantic's errors into one message that names the keys."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from pairspec.base import InputError
from pairspec.files.formats.text import open_text
from pairspec.files.paths import reading
from pairspec.workflow.config.catalogs import Catalogs
from pairspec.workflow.config.main import Config


def parse_config(values: Mapping[str, Any], source: str = "config") -> Config:
    """Checks the values of a config. An error begins with `source`, such as the file's name."""
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            key = ".".join(map(str, fault["loc"]))
            message = fault["msg"].removeprefix("Value error, ")
            if fault["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
                message = "no such key" + _place_of(fault["loc"])
            faults.append(f"{key}: {message}" if key else message)
        raise InputError(f"{source}: {'; '.join(faults)}") from None


def _place_of(location: tuple[int | str, ...]) -> str:
    """Says where a misplaced key belongs, if that is at the top level or under `catalogs`."""
    if len(location) == 1 and location[0] in Catalogs.model_fields:
        return " here; it belongs under catalogs"
    is_at_top = location[0] == "catalogs" and location[-1] in Config.model_fields
    return " here; it belongs at the top level" * is_at_top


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
