"""Field types, and the one way in which raw values become parameters or a clear refusal."""

import json
import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, get_args

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
)

from harmophase.arrays import FloatArray
from harmophase.modulation import MAX_START_INDEX
from harmophase.problems import HarmophaseError
from harmophase_service.json_text import parse_array
from harmophase_service.refusals import over_limit, unknown_parameter
from harmophase_service.schemas.sizes import GRID_POINTS, LengthLimit, check_depth, check_size

if TYPE_CHECKING:
    from harmophase_service.settings import Settings

_MAX_GRID_DIMENSIONS = 4


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)


class Parameters(Model):
    """The parameters of one job."""

    repeatable: ClassVar[frozenset[str]] = frozenset(
        {"channel", "beam", "include", "previous_phase", "sensitivity", "figures"}
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], settings: "Settings") -> Self:
        """The parameters, or a refusal. Names, lengths and nesting are checked first, at little cost."""
        for name, value in values.items():
            if name not in cls.model_fields:
                raise unknown_parameter(name, cls.model_fields)
            check_size(name, value, cls.long_fields().get(name), settings)
        try:
            return cls.model_validate(values, context=settings)
        except ValidationError as failure:
            raise cls._refusal(failure) from None

    @classmethod
    @cache
    def long_fields(cls) -> dict[str, LengthLimit]:
        return {
            name: part
            for name, field in cls.model_fields.items()
            for part in (*field.metadata, *_parts_of(field.annotation))
            if isinstance(part, LengthLimit)
        }

    @classmethod
    def grid_names(cls) -> list[str]:
        return [name for name, holds in cls.long_fields().items() if holds is GRID_POINTS]

    @classmethod
    def _refusal(cls, failure: ValidationError) -> HarmophaseError:
        errors = failure.errors(include_url=False, include_input=False)
        # A misspelt name also leaves the right one missing; the misspelling is the cause.
        error = next((each for each in errors if each["type"] == "extra_forbidden"), errors[0])
        name = str(error["loc"][0]) if error["loc"] else None
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, HarmophaseError):
            return type(cause)(cause.code, cause.detail, name or cause.parameter)
        if error["type"] == "extra_forbidden":
            inner = [] if len(error["loc"]) == 1 else _fields_within(cls.model_fields[name or ""].annotation)
            refusal = unknown_parameter(str(error["loc"][-1]), inner or list(cls.model_fields))
            return HarmophaseError(refusal.code, refusal.detail, name and name[:60])
        path = ".".join(str(part)[:40] for part in error["loc"]) or "The parameters"
        if error["type"] == "missing":
            meaning = cls.model_fields[path].description if path in cls.model_fields else "Add it."
            return HarmophaseError("missing_parameter", f"{path} is missing. {meaning}", name)
        return HarmophaseError("invalid_parameter", f"{path}: {cause or error['msg']}.", name)


def _parts_of(annotation: Any) -> list[Any]:
    return [annotation, *(part for inner in get_args(annotation) for part in _parts_of(inner))]


def _fields_within(annotation: Any) -> list[str]:
    models = (
        part for part in _parts_of(annotation) if isinstance(part, type) and issubclass(part, BaseModel)
    )
    return [name for model in models for name in model.model_fields]


def merge_pairs(values: dict[str, Any], pairs: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """Add a query's or a form's names and texts to `values`. A name may not have two different values."""
    grouped: dict[str, list[str]] = {}
    for name, text in pairs:
        grouped.setdefault(name, []).append(text)
    for name, texts in grouped.items():
        single = len(texts) == 1 or name not in Parameters.repeatable
        if (single and len(set(texts)) > 1) or (name in values and not _agree(values[name], texts)):
            raise HarmophaseError(
                "conflicting_parameters",
                f"{name[:60]} is given twice with different values. Give it once.",
                name[:60],
            )
        values.setdefault(name, texts[0] if single else texts)
    return values


def _agree(value: Any, texts: list[str]) -> bool:
    if isinstance(value, np.ndarray) or (isinstance(value, str) and len(value) > 4 * len(texts[0])):
        return False
    try:
        return bool(value in (texts, texts[0]) or from_json_text(value) == json.loads(texts[0]))
    except (ValueError, RecursionError):
        return False


def settings_of(info: ValidationInfo) -> "Settings":
    # Imported here, since the client uses the schemas but has no settings.
    from harmophase_service.settings import Settings

    return info.context or Settings()


def within(info: ValidationInfo, setting: str, amount: float, subject: str | None = None) -> None:
    """Refuse an `amount` above the limit that a setting names."""
    if amount > (limit := getattr(info.context, setting)):
        name = info.field_name or ""
        raise over_limit(name, subject or name, setting, limit)


def from_json_text(value: Any) -> Any:
    """In a query or a form, an object or a list arrives as JSON text."""
    if isinstance(value, str) and value.lstrip("\ufeff \t\r\n")[:1] in ("{", "["):
        try:
            value = json.loads(value.lstrip("\ufeff"))
        except (ValueError, RecursionError):
            raise ValueError("this is not valid JSON") from None
        check_depth("This JSON text", value)
    return value


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def as_words(value: Any) -> Any:
    """A list of names, given as a list or with commas between them."""
    items = as_list(value)
    if not all(isinstance(item, str) for item in items):
        return items
    return [word.strip() for item in items for word in item.split(",")]


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag)]
Whole = Annotated[int, Field(ge=0, le=MAX_START_INDEX), BeforeValidator(_not_a_flag)]


class GridSweep(Parameters):
    """`count` evenly spaced values from `start` to `stop`, both included."""

    start: Number = Field(description="The first value, in the parameter's unit.")
    stop: Number = Field(description="The last value, in the parameter's unit.")
    count: Whole = Field(description="How many values, at least 1.")


def _grid(value: Any, info: ValidationInfo) -> FloatArray:
    if isinstance(value, str) and value.lstrip().startswith("["):
        within(info, "max_grid_points", value.count(",") + 1, "The number of values")
        try:
            value = parse_array(value.encode(), _MAX_GRID_DIMENSIONS)
        except ValueError:
            value = None
    elif isinstance(value, str):
        check_size(info.field_name or "", value, None, settings_of(info))
    value = from_json_text(value)
    if isinstance(value, dict):
        sweep = GridSweep.parse(value, settings_of(info))
        within(info, "max_grid_points", sweep.count, "The sweep's count")
        if not math.isfinite(2 * (sweep.stop - sweep.start)):
            raise ValueError("the sweep's span is not finite")
        value = np.linspace(sweep.start, sweep.stop, sweep.count)
    try:
        grid = np.asarray(float(value) if isinstance(value, str) else value)
    except ValueError:
        grid = np.asarray(None)
    if grid.dtype.kind not in "iuf" or not grid.size or grid.ndim > _MAX_GRID_DIMENSIONS:
        raise ValueError(
            "give a number, a list of numbers (nested ones of equal length) or {start, stop, count}"
        )
    within(info, "max_grid_points", grid.size, "The number of values")
    if not np.isfinite(grid).all():
        raise ValueError("every value must be finite")
    return grid.astype(np.float64)


def nested(item: dict[str, Any], depths: Iterable[int]) -> list[dict[str, Any]]:
    """The JSON schemas of `item` within each of these numbers of list levels."""
    return [{"type": "array", "items": nested(item, [depth - 1])[0]} if depth else item for depth in depths]


GRID_DEPTHS = range(_MAX_GRID_DIMENSIONS + 1)
Grid = Annotated[
    FloatArray,
    PlainValidator(_grid),
    GRID_POINTS,
    WithJsonSchema({"anyOf": [*nested({"type": "number"}, GRID_DEPTHS), GridSweep.model_json_schema()]}),
]
