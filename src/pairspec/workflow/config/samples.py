"""Splits a config into its samples, such as redshift bins. Each is then a config of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from pairspec.base import InputError
from pairspec.workflow.config.keys import File, Name, Section
from pairspec.workflow.config.main import Config
from pairspec.workflow.config.parsing import parse_config, parse_section, read_yaml

JOINT = "joint"  # the folder of all that needs several samples
_TAKEN = [JOINT, "logs", "plots", "receipts", "retired"]  # by what else is in the output folder
_TAKEN += ["report.html", "warnings.txt", "manifest.json", "samples.json"]
_FOR_ALL = "output", "samples", "chunks", "ranks", "threads", "batch_minutes"


class _Frame(Section):
    """The keys that are read before the samples are told apart."""

    output: File = "results"
    samples: Annotated[dict[Name, dict[Any, Any] | None], Field(min_length=1)]
    joint: dict[Name, Annotated[list[Name], Field(min_length=2)]] = {}


@dataclass(frozen=True)
class Samples:
    """The samples of a config. One without the key `samples` has a single sample, named "".

    Attributes:
        output: The folder of the whole run. Each named sample has its own folder within it.
        configs: The config of each sample, by name.
        joint: For each covariance across samples, the sample and the request of each block.
        values: The config as it was given.
    """

    output: str
    configs: dict[str, Config]
    joint: dict[str, list[tuple[str, str]]]
    values: Mapping[str, Any]

    @property
    def are_named(self) -> bool:
        return "" not in self.configs

    @property
    def common(self) -> Config:
        """A config from which to read the keys that all samples share, such as `ranks`."""
        return next(iter(self.configs.values()))


def parse_samples(values: Mapping[str, Any], source: str = "config") -> Samples:
    """Checks a config of one or several samples. An error begins with `source`."""
    top = _with_redshift_bins(values, source)
    if "samples" not in top:
        config = parse_config(values, source)
        return Samples(config.output, {"": config}, {}, values)
    frame = parse_section(_Frame, {x: top[x] for x in _Frame.model_fields if x in top}, source)
    starts = tuple(f"{name}." for name in frame.samples)
    across = {x: y for x, y in frame.joint.items() if any(part.startswith(starts) for part in y)}
    shared = {key: value for key, value in top.items() if key != "samples"}
    shared["joint"] = {name: x for name, x in frame.joint.items() if name not in across}
    configs = {}
    for name, own in frame.samples.items():
        if name in _TAKEN or sum(name.lower() == x.lower() for x in frame.samples) > 1:
            raise InputError(f"{source}: samples: the name {name} is taken")
        for key in (x for x in _FOR_ALL if x in (own or ())):
            raise InputError(f"{source}: samples.{name}.{key}: it belongs at the top level")
        if (own or {}).get("theory", True) is None and "theory" not in shared:
            raise InputError(
                f"{source}: samples.{name}.theory: in a sample, null removes a key, and the top "
                "level has no theory. To ask for one, write theory: true"
            )
        folder = {"output": str(Path(frame.output, name))}
        configs[name] = parse_config(
            _merged(shared, own or {}) | folder, f"{source}, sample {name}"
        )
    blocks = {
        f"{x}.{y}": (x, y) for x in configs for y in configs[x].groups if y in configs[x].requests
    }
    for name, parts in across.items():
        if len(blocks.keys() & {*parts}) < len(parts):
            raise InputError(f"{source}: joint.{name}: list some of {', '.join(blocks)}, each once")
    joint = {name: [blocks[part] for part in parts] for name, parts in across.items()}
    return Samples(frame.output, configs, joint, values)


def read_samples(path: Path) -> Samples:
    return parse_samples(read_yaml(path), str(path))


def _merged(shared: Mapping[str, Any], own: Mapping[str, Any], depth: int = 2) -> dict[str, Any]:
    """Puts a sample's keys over those of the top level. A key that is null removes the other.

    Two sections are merged key by key. What is within those keys, such as a request, is replaced.
    """
    merged = dict(shared)
    for key, value in own.items():
        if value is None and key in shared:
            del merged[key]
        elif depth > 1 and isinstance(value, Mapping) and isinstance(shared.get(key), Mapping):
            merged[key] = _merged(shared[key], value, depth - 1)
        else:
            merged[key] = value
    return merged


def _with_redshift_bins(values: Mapping[str, Any], source: str) -> Mapping[str, Any]:
    """Turns a list of ranges in `catalogs.z_range` into one sample for each."""
    catalogs = values.get("catalogs")
    ranges = catalogs.get("z_range") if isinstance(catalogs, Mapping) else None
    if not (ranges and isinstance(ranges, list) and all(isinstance(x, list) for x in ranges)):
        return values
    names = ["z" + "-".join(map(str, ends)) for ends in ranges]
    if "samples" in values or len({*names}) < len(names):
        raise InputError(
            f"{source}: catalogs.z_range: a list of distinct ranges makes one sample of each. "
            "Beside the key samples, give each sample its own range"
        )
    each = ({"catalogs": {"z_range": ends}} for ends in ranges)
    return {**values, "samples": dict(zip(names, each, strict=True))}
