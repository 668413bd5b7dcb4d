"""Run this to write python-reference.md from the docstrings of the public names."""

import ast
import dataclasses
import inspect
import re
import textwrap
from itertools import pairwise
from pathlib import Path

import harmophase
import harmophase.formats
import harmophase_service.client

PAGE = Path(__file__).with_name("python-reference.md")
MODULES = (harmophase, harmophase.formats, harmophase_service.client)
INTRODUCTION = """\
# Python reference

This page is made from the docstrings by `python docs/make_python_reference.py`.
Angles are in radians and rates in Hz. [Python and command line](python.md) shows how the parts fit together.
"""
_TABLES = {"Args:": "Parameter", "Attributes:": "Field"}
_WIDTH = 110


def page():
    parts = [INTRODUCTION]
    for module in MODULES:
        members = {name: getattr(module, name) for name in module.__all__}
        ordered = sorted(members, key=lambda name: (inspect.isclass(members[name]), name))
        links = (f"[`{name}`](#{title(name, members[name]).lower().replace(' ', '-')})" for name in ordered)
        parts += [
            f"## {module.__name__}\n",
            textwrap.fill(", ".join(links), _WIDTH, break_on_hyphens=False) + "\n",
        ]
        parts += [describe(name, members[name]) for name in ordered]
    return "\n".join(parts)


def title(name, member):
    return f"class {name}" if inspect.isclass(member) else name


def describe(name, member):
    parts = [f"### {title(name, member)}"]
    if inspect.isfunction(member):
        parts += [signature(name, member), *prose(member)]
    elif dataclasses.is_dataclass(member):
        parts += [*prose(member), members_table(member)]
    else:
        made_by_users = "__init__" in vars(member) and "Made by" not in member.__doc__
        parts += [signature(name, member) if made_by_users else "", *prose(member), members_table(member)]
    return "\n\n".join(filter(None, parts)) + "\n"


def bare_signature(function):
    """Without annotations, whose spelling changes from one Python to the next."""
    listed = inspect.signature(function).parameters.values()
    return str(
        inspect.Signature([each.replace(annotation=each.empty) for each in listed if each.name != "self"])
    )


def signature(name, function):
    lines = textwrap.fill(
        name + bare_signature(function), _WIDTH, subsequent_indent="    ", break_on_hyphens=False
    )
    return f"```python\n{lines}\n```"


def prose(member):
    """A docstring's paragraphs as Markdown."""
    for paragraph in re.split(r"\n\n+", inspect.getdoc(member) or ""):
        heading, _, body = paragraph.partition("\n")
        if heading in _TABLES:
            entries = re.split(r"\n(?=\S)", textwrap.dedent(body))
            rows = [(f"`{entry.partition(': ')[0]}`", entry.partition(": ")[2]) for entry in entries]
            yield table(_TABLES[heading], rows)
        elif heading in ("Returns:", "Raises:"):
            yield f"**{heading}** {one_line(body)}"
        elif heading.startswith(">>>"):
            yield f"```python\n{paragraph}\n```"
        else:
            yield paragraph


def members_table(kind):
    """The fields that the class's docstring leaves out, its properties and its methods."""
    rows = []
    if dataclasses.is_dataclass(kind):
        notes = field_notes(kind)
        listed = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, ]+): ", inspect.getdoc(kind), re.M)))
        rows += [
            (f"`{each.name}`", notes.get(each.name, ""))
            for each in dataclasses.fields(kind)
            if each.name not in listed
        ]
    for name, value in vars(kind).items():
        if name.startswith("_") or not (inspect.isroutine(value) or isinstance(value, property)):
            continue
        member = getattr(kind, name)
        shown = short_signature(member) if inspect.isroutine(member) and callable(member) else ""
        summary, *more = re.split(r"\n\n+", inspect.getdoc(member) or "")
        rows.append(
            (f"`{name}{shown}`", " ".join([summary, *(each for each in more if each.startswith("Returns:"))]))
        )
    described, bare = [row for row in rows if row[1]], [name for name, meaning in rows if not meaning]
    parts = [described and table("Member", described), bare and f"Further members: {', '.join(bare)}."]
    return "\n\n".join(filter(None, parts))


def short_signature(method):
    """The client's methods take dozens of keywords, which are those of the library and of the API."""
    whole = bare_signature(method)
    return whole if len(whole) <= _WIDTH // 2 else re.sub(r"\*, .*", "…)", whole)


def field_notes(kind):
    """The strings that stand below a dataclass's fields."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    return {
        field.target.id: note.value.value
        for field, note in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(note, ast.Expr)
    }


def table(heading, rows):
    lines = [f"| {name} | {one_line(meaning).replace('|', '∣')} |" for name, meaning in rows]
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *lines])


def one_line(text):
    return " ".join(text.split())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
