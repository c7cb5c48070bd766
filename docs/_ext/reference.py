"""Writes the parts of the manual that follow the code: the keys, the commands and the checks."""

import json
import re
import tomllib
from pathlib import Path

import typer.main

import apfos
from apfos._cli import app
from apfos._spec.schema import problem_schema

DOCS = Path(__file__).parents[1]
MEANINGS = DOCS / "reference" / "keys.toml"
_PLAIN = {
    "boolean": "`true` or `false`",
    "string": "text",
    "object": "a table",
    "array": "a list",
}


def tables():
    """For each class: the dotted key at which a file first holds it, and its schema."""
    schema, found = problem_schema(), {}

    def visit(part, path):
        if name := _class_of(part):
            if name != "Table":  # It stands for any formula, so it has no one place.
                found.setdefault(name, (path, schema["$defs"][name]))
                visit(schema["$defs"][name], path)
            return
        for key, each in part.get("properties", {}).items():
            visit(each, f"{path}.{key}".lstrip("."))
        for each in (*part.get("anyOf", []), part.get("items", {})):
            if each:
                visit(each, path)
        if isinstance(each := part.get("additionalProperties"), dict):
            visit(each, f"{path}.NAME")

    visit(schema, "")
    return {"Problem": ("", schema), **found, "Table": ("", schema["$defs"]["Table"])}


def keys():
    """It is an error if a key has no meaning in keys.toml, or a meaning there has no key."""
    meanings, lines = tomllib.loads(MEANINGS.read_text(encoding="utf-8")), []
    described = {(name, key) for name, each in meanings.items() for key in each}
    present = {(name, key) for name, (_, each) in tables().items() for key in each["properties"]}
    if odd := sorted(map(".".join, described ^ present)):
        raise ValueError(f"{MEANINGS.name} and the schema differ in {', '.join(odd)}")
    for name, (path, table) in tables().items():
        title = {"Problem": "The tables", "Table": "Data in place of a formula"}.get(name)
        level = "###" if "." in path.removesuffix(".NAME") or "unknowns" in path else "##"
        lines += [f"(keys-{name.lower()})=", f"{level} {title or f'`{path}`'}", ""]
        lines += [f"In Python this is {{class}}`apfos.{name}`.", ""]
        lines += ["| Key | Takes | Meaning |", "|---|---|---|"]
        for key, part in table["properties"].items():
            takes = re.sub(r"^\[?[a-z]", lambda first: first[0].upper(), _takes(part))
            if key in table.get("required", []):
                takes += "; required"
            elif "default" in part:
                takes += f"; by default `{_as_toml(part['default'])}`"
            lines.append(f"| `{key}` | {takes} | {meanings[name][key]} |")
        lines.append("")
    return "\n".join(lines)


def commands():
    lines = []
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        usage = " ".join(["apfos", name, *(each.metavar for each in arguments)])
        lines += [f"## `{name}`", "", f"```text\n{usage}\n```", "", command.help, ""]
        if described := [each for each in command.params if each.help]:
            lines += ["| Argument | Meaning |", "|---|---|"]
        for each in described:
            words = [] if each in arguments else each.opts[:1]
            needed = " Required." if each.required and each not in arguments else ""
            label = " ".join(filter(None, [*words, each.metavar]))
            meaning = re.sub(r"--\w+", r"`\g<0>`", each.help)
            lines.append(f"| `{label}` | {meaning}{needed} |")
        lines.append("")
    return "\n".join(lines)


def checks():
    """The last row of the table on each example's page, which pictures.py measured."""
    lines = [
        "| Example | Quantity | Source of the reference | Reference | Ours |",
        "|---" * 5 + "|",
    ]
    for name in apfos.examples():
        page = (DOCS / "gallery" / f"{name}.md").read_text(encoding="utf-8")
        row = [line for line in page.splitlines() if line.startswith("| ")][-1]
        lines.append(f"| [`{name}`](gallery/{name}.md) {row}")
    return "\n".join(lines)


def _class_of(part):
    return part.get("$ref", "").rpartition("/")[2]


def _as_toml(value):
    return f"{value:g}".replace("e-0", "e-") if isinstance(value, float) else json.dumps(value)


def _takes(part):
    if name := _class_of(part):
        return f"[a table](#keys-{name.lower()})"
    if "enum" in part or "const" in part:
        *others, last = (f"`{_as_toml(each)}`" for each in part.get("enum") or [part["const"]])
        return f"{', '.join(others)} or {last}" if others else last
    if options := part.get("anyOf"):
        is_quantity = "Table" in map(_class_of, options)
        return "a formula" if is_quantity else " or ".join(map(_takes, options))
    if isinstance(part["type"], list):  # Text that is a formula for one will do.
        return "a whole number" if "integer" in part["type"] else "a number"
    if inner := part.get("items") or part.get("additionalProperties"):
        whole = "a list, each entry" if part["type"] == "array" else "for each name,"
        return f"{whole} {_takes(inner)}" if isinstance(inner, dict) else "a table"
    if "prefixItems" in part:
        return "two numbers"
    return "a path" if part.get("format") == "path" else _PLAIN[part["type"]]
