"""Write codes.md from the catalogue of codes."""

from itertools import groupby
from pathlib import Path

from harmophase.codes import catalogue

PAGE = Path(__file__).with_name("codes.md")
INTRODUCTION = """# Warnings and refusals

A *warning* comes with a result, and says why that result may be wrong. A *refusal* comes in place of a
result: it is a `HarmophaseError` in Python, and a problem document over HTTP. Each has a `code`, which stays
the same from release to release, and a message that gives the details. [Troubleshooting](troubleshooting.md)
starts from the symptom instead.

This page is made from `harmophase.codes.catalogue()`, which a program can ask too.
"""


def page():
    lines = [INTRODUCTION]
    for topic, entries in groupby(catalogue().items(), key=lambda item: item[1].topic):
        lines += [f"## {topic}", "", "| Code | Kind | Meaning | Remedy |", "|---|---|---|---|"]
        lines += [
            f"| `{code}` | {' or '.join(entry.kinds)} | {entry.meaning} | {entry.remedy} |"
            for code, entry in entries
        ]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
