"""A sheet as the bytes of an SVG or PNG file, the same on every run."""

import io
import re
import threading
from itertools import groupby

import numpy as np

from harmophase_service.plots.sheet import Sheet

_DPI = 160
_METADATA = {"svg": dict.fromkeys(("Date", "Creator", "Format", "Type")), "png": {"Software": None}}
_TEXT_LOCK = threading.Lock()
"""matplotlib's fonts and text caches are shared by all figures, and not safe to use from two threads."""
_RANDOM_ID = re.compile(r'(?:(?<= id=")|(?<=href="#)|(?<="url\(#))(?:[hmp]|image)[0-9a-f]{10}\b')
_GEOMETRY = re.compile(r' [dxy]="[^"]*"')
_STYLED_MARKER = re.compile(r'(<use [^>]*)( style="[^"]*")/>')


def encode(sheet: Sheet, kind: str) -> bytes:
    file = io.BytesIO()
    with _TEXT_LOCK, np.errstate(all="ignore"):
        sheet.finish().savefig(file, format=kind, dpi=_DPI, facecolor="white", metadata=_METADATA[kind])
    return _compact(file.getvalue().decode()).encode() if kind == "svg" else file.getvalue()


def _compact(svg: str) -> str:
    """Number the ids, which matplotlib draws at random, and drop digits and repeats that nobody sees."""
    ids: dict[str, str] = {}

    def tidy(tag: str) -> str:
        if tag.startswith("<!--"):
            return tag
        tag = _RANDOM_ID.sub(lambda found: ids.setdefault(found[0], f"i{len(ids)}"), " ".join(tag.split()))
        return _GEOMETRY.sub(lambda found: re.sub(r"(\.\d\d)\d+", r"\1", found[0]), tag)

    def marker_style(tag: str) -> str:
        return found[2] if (found := _STYLED_MARKER.fullmatch(tag)) else ""

    tags = map(tidy, re.split(r"(?<=>)\s+(?=<)", re.sub(r"<!DOCTYPE[^>]*>", "", svg, count=1).strip()))
    parts = []
    for shared, run in groupby(tags, marker_style):
        bare = [tag.replace(shared, "") for tag in run]
        parts += [f"<g{shared}>", *bare, "</g>"] if shared else bare
    return "\n".join(parts) + "\n"
