"""Writes the tables of commands.md, config.md and refusals.md from the code. Run `make schema`.

Each page keeps the text above its marker, which is edited by hand.
"""

import inspect
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from pairspec.cli import cli
from pairspec.estimators import STATISTICS
from pairspec.plan.rules import RULES

DOCS = Path(__file__).parent
MARKER = "<!-- `make schema` writes the rest of this page. Do not edit it by hand. -->"

Row = tuple[str, ...]

# Each table of shared flags has those flags of one command that at least two others have too.
SHARED_FLAGS = {
    "Reading flags": "inspect",
    "Measuring flags": "power",
    "Mock flags": "mock clusters",
    "HIPSTER flags": "hipster survey",
}
# The heading of each table of config keys that is not for a request, and its name in the schema.
SECTIONS = {"catalogs": "Catalogs", "reconstruction": "ReconstructionSection", "theory": "Theory"}
SECTIONS |= {"window": "WindowSection", "model": "Model", "bao": "Bao"}


def table(header: Sequence[str], rows: Iterable[Row]) -> str:
    lines = ["| " + " | ".join(x.replace("|", r"\|") for x in row) + " |" for row in rows]
    return "\n".join([f"| {' | '.join(header)} |", "|---" * len(header) + "|", *lines])


def prose(text: str) -> str:
    """Returns help text as one line of Markdown, in which flags are set as code."""
    parts = " ".join(text.split()).split("`")
    for i in range(0, len(parts), 2):  # the odd parts are code already
        escaped = re.sub(r"\*|<(?=\S)|(?<![^\W_])_", r"\\\g<0>", parts[i])
        parts[i] = re.sub(r"(?<![\w-])--[a-zA-Z][\w-]*", r"`\g<0>`", escaped)
    return "`".join(parts)


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def contexts(parent: click.Context) -> Iterator[click.Context]:
    """Yields the context of each visible command below a group, in the order of `--help`."""
    for name in parent.command.list_commands(parent):
        command = parent.command.get_command(parent, name)
        if not command.hidden:
            yield (context := click.Context(command, parent, name))
            if isinstance(command, click.Group):
                yield from contexts(context)


def flags(context: click.Context) -> dict[Row, str]:
    """Returns the row of each flag of a command, with the flag's name."""
    rows = {}
    for option in context.command.params:
        if isinstance(option, click.Option) and not option.hidden:
            extra = option.get_help_extra(context)
            text, _, stated = (option.help or "").partition("[default: ")
            default = "required" if option.required else extra.get("default", stated[:-1])
            limits = f" Range: `{extra['range']}`." if "range" in extra else ""
            meaning = (prose(text) + limits).strip()
            rows[f"`{option.get_help_record(context)[0]}`", default, meaning] = option.opts[-1]
    return rows


def usage(context: click.Context) -> str:
    """Returns a command's line, with the flags that it requires."""
    options = [x for x in context.command.params if isinstance(x, click.Option) and x.required]
    required = [f"{x.opts[0]} {x.make_metavar(context).split()[0]}" for x in options]
    optional, *arguments = context.command.collect_usage_pieces(context)
    return " ".join([context.command_path, *required, optional, *arguments])


def share(title: str, shared: dict[Row, str], own: dict[Row, str]) -> str:
    """Returns the shorter way to say which flags of a shared table a command takes."""
    link = f"[{title}](#{title.lower().replace(' ', '-')})"
    taken = [name for row, name in shared.items() if row in own]
    others = [name for row, name in shared.items() if row not in own]
    if len(taken) <= len(others):
        return f"- {link}: {listed(taken)}."
    return f"- {link}: all" + (f" except {listed(others)}." if others else ".")


def commands() -> Iterator[str]:
    header = "flag", "default", "meaning"
    root = click.Context(cli, info_name="pairspec")
    found = {x.command_path.removeprefix("pairspec "): x for x in contexts(root)}
    rows = {name: flags(context) for name, context in found.items()}
    uses = Counter(row for own in rows.values() for row in own)
    shared: dict[str, dict[Row, str]] = {}
    for title, name in SHARED_FLAGS.items():
        shared[title] = {row: x for row, x in rows[name].items() if uses.pop(row, 0) >= 3}

    texts = {name: inspect.cleandoc(x.command.help).split("\n\n") for name, x in found.items()}
    links = {name: f"[`{name}`](#pairspec-{name.replace(' ', '-')})" for name in found}
    yield table(("command", "what it does"), ((links[x], prose(texts[x][0])) for x in found))
    for name, context in found.items():
        yield f"{'###' if ' ' in name else '##'} pairspec {name}"
        yield f"```\n{usage(context)}\n```"
        yield from map(prose, texts[name])
        if own := [row for row in rows[name] if not any(row in x for x in shared.values())]:
            yield table(header, own)
        if used := [share(*x, rows[name]) for x in shared.items() if x[1].keys() & rows[name]]:
            yield "\n".join(used)
    for title, section in shared.items():
        yield f"## {title}"
        yield table(header, section)


def keys(section: dict[str, Any]) -> list[Row]:
    """Returns the row of each key in a section of the schema."""
    rows = []
    for key, entry in section["properties"].items():
        value = entry.get("default")
        is_unset = value in (None, [], {}) or key == "for_data"  # whose default is all its keys
        default = "" if is_unset else f"`{json.dumps(value)}`"
        default = "required" if key in section.get("required", ()) else default
        rows.append((f"`{key}`", default, prose(entry["description"])))
    return rows


def config() -> Iterator[str]:
    header = "key", "default", "meaning"
    schema = json.loads((DOCS.parent / "config" / "schema.json").read_text(encoding="utf-8"))
    yield "## The top level"
    yield table(header, keys(schema))

    names = [statistic.config_key for statistic in STATISTICS.values()]
    requests = {name: keys(schema["$defs"][name.title()]) for name in names}
    common = [row for row in requests[names[0]] if all(row in x for x in requests.values())]
    yield "## Requests"
    yield f"A request is a named entry under one of {listed(names)}. Every request has these keys:"
    yield table(header, common)
    for name, rows in requests.items():
        yield f"### `{name}`"
        yield table(header, (row for row in rows if row not in common))

    for title, name in SECTIONS.items():
        yield f"## `{title}`"
        yield table(header, keys(schema["$defs"][name]))
    camb = schema["$defs"]["Camb"]
    optional = (key for key in camb["properties"] if key not in camb["required"])
    yield f"`camb` needs the keys {listed(camb['required'])}. It may also have {listed(optional)}."


def sentence(text: str, others: Sequence[str]) -> str:
    """Returns a rule's cause or remedy as a sentence that holds for any of the `others`."""
    text = re.sub(r"^ells\b", "`ells`", prose(text))  # an option's name takes no capital
    *firsts, last = (f"`{name}`" for name in others)
    either = f"{', '.join(firsts)} or {last}" if firsts else last
    text = re.sub(r"^(the )?\{\}", either, text).replace("no {}", f"no {either}")
    text = text.replace("{}", "it" if firsts else last)
    return f"{text[0].upper()}{text[1:]}."


def refusals() -> Iterator[str]:
    rows = []
    for rule in RULES:
        together = " and ".join(f"`{name}`" for name in rule.features)
        together += f", except `{rule.unless}`" if rule.unless else ""
        texts = (sentence(text, rule.others) for text in (rule.cause, rule.remedy))
        rows.append((together, listed(rule.others), *texts))
    yield table(("feature", "with", "why", "what to do"), rows)


def pages() -> dict[Path, str]:
    """Returns the text that each page should have."""
    texts = {}
    for write in (commands, config, refusals):
        path = DOCS / f"{write.__name__}.md"
        opening = path.read_text(encoding="utf-8").partition(MARKER)[0].rstrip()
        texts[path] = "\n\n".join([opening, MARKER, *write()]) + "\n"
    return texts


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
