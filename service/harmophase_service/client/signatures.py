"""Signatures and docstrings for the client's methods, made from the API's schemas."""

import inspect
import textwrap
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from operator import or_
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from harmophase import Beam, Bench, Calibration, Coefficients, IntensityModulation, MovingBeam, Spur, Tone
from harmophase.demodulation.options import BeamChoice
from harmophase_service.schemas.base import Parameters

_Method = TypeVar("_Method", bound=Callable[..., Any])
FILE_ONLY = ("dtype", "channels", "channel", "reference")
"""What tells how to read a file. The client sets these itself when it sends arrays."""
_LIBRARY_TYPES = {
    "algorithm": str | Coefficients,
    "beam": BeamChoice,
    "beams": Sequence[Beam | MovingBeam],
    "interference": Sequence[Spur],
    "bench": Bench | None,
    "calibration": Calibration | Sequence[Calibration] | None,
    "intensity_modulation": IntensityModulation | None,
    "sensitivity": float | Sequence[float] | None,
    "tones": Sequence[Tone],
    "previous_phase": float | Sequence[float | None] | None,
}
_DOCSTRING_WIDTH = 100


def takes(schema: type[Parameters], *, without: Collection[str] = ()) -> Callable[[_Method], _Method]:
    """Show each field of `schema` in place of the method's `**keywords`, and describe it under "Args"."""

    def describe(method: _Method) -> _Method:
        signature = inspect.signature(method)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        left_out = {*without, *signature.parameters}
        fields = {name: field for name, field in schema.model_fields.items() if name not in left_out}
        keywords = [_keyword(name, field, name in schema.grid_names()) for name, field in fields.items()]
        method.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        # Under python -OO there is no docstring.
        head, returns, tail = inspect.cleandoc(method.__doc__ or "").partition("\n\nReturns:")
        lines = [head if "\nArgs:" in head else f"{head}\n\nArgs:"]
        for name, field in fields.items():
            entry = f"{name}: {field.description}"
            lines.append(
                textwrap.fill(entry, _DOCSTRING_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
            )
        method.__doc__ = "\n".join(lines) + returns + tail
        return method

    return describe


def _keyword(name: str, field: FieldInfo, is_grid: bool) -> inspect.Parameter:
    annotation = (
        float | Sequence[float] | None if is_grid else _LIBRARY_TYPES.get(name) or _bare(field.annotation)
    )
    default = inspect.Parameter.empty if field.is_required() else field.get_default(call_default_factory=True)
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _bare(annotation: Any) -> Any:
    """The type without its validators."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _bare(arguments[0])
    if origin in (Union, UnionType):
        return reduce(or_, map(_bare, arguments))
    return origin[_bare(arguments[0])] if origin is list else annotation
