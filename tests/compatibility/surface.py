"""What the installed harmophase offers, as a set of one-line facts. A compatible version only adds facts."""

import dataclasses
import importlib
import inspect
import typing

import typer.main

from harmophase_service.app import create_app
from harmophase_service.cli.commands import app as command_line
from harmophase_service.settings import Settings

PUBLIC_MODULES = ("harmophase", "harmophase.formats", "harmophase_service.client")
_MADE_BY_THE_LIBRARY = ("RemoteStream", "RecordingFile")
_PROTOCOLS = ("__enter__", "__exit__", "__len__", "__getitem__")
_LOCAL_ONLY = {"guards", "threads"}
"""The service has always refused these."""
_CLIENT_ROUTES = {
    "calibrate": "calibrate",
    "calibrate_channels": "calibrate",
    "spectrum": "spectrum",
    "inspect": "inspect",
    "analytic_error": "error/analytic",
    "simulated_error": "error/simulated",
    "recommend": "recommend",
    "tolerance": "tolerance",
    "synthesize": "synthesize",
}
"""Where a client's method takes any keyword, it offers those of this route."""


def facts():
    openapi = create_app(Settings()).openapi()
    return {*_python_facts(openapi), *_route_facts(openapi), *_command_facts(), *_setting_facts()}


def _python_facts(openapi):
    yield from _signature_facts("harmophase_service.app.create_app", create_app, openapi)
    for module_name in PUBLIC_MODULES:
        module = importlib.import_module(module_name)
        for name in module.__all__:
            item, path = getattr(module, name), f"{module_name}.{name}"
            yield path
            if name not in _MADE_BY_THE_LIBRARY:
                yield from _signature_facts(path, item, openapi)
            if inspect.isclass(item):
                yield from _class_facts(path, item, openapi)


def _class_facts(path, kind, openapi):
    if issubclass(kind, Exception):
        yield from (f"{path} is a {base.__name__}" for base in kind.__mro__[1:-3])
        return
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name in {*fields, *dir(kind)}:
        if not name.startswith("_") or name in _PROTOCOLS:
            yield f"{path}.{name}"
            if inspect.isroutine(member := getattr(kind, name, None)) and name not in _PROTOCOLS:
                yield from _signature_facts(f"{path}.{name}", member, openapi)


def _signature_facts(path, call, openapi):
    try:
        parameters = [each for each in inspect.signature(call).parameters.values() if each.name != "self"]
    except (TypeError, ValueError):
        return
    function = getattr(call, "__code__", None)
    if hasattr(call, "__signature__") and function and function.co_flags & inspect.CO_VARKEYWORDS:
        # The signature is one for display, and the code behind it still takes any keyword.
        parameters.append(inspect.Parameter("keywords", inspect.Parameter.VAR_KEYWORD))
    required = []
    for position, parameter in enumerate(parameters):
        if parameter.kind is parameter.VAR_KEYWORD:
            yield from (f"{path} takes {name}=" for name in _further_keywords(path, call, parameter, openapi))
        elif parameter.kind is not parameter.VAR_POSITIONAL:
            if parameter.kind is not parameter.KEYWORD_ONLY:
                yield f"{path} takes {parameter.name} at position {position}"
            if parameter.kind is not parameter.POSITIONAL_ONLY:
                yield f"{path} takes {parameter.name}="
            if parameter.default is parameter.empty:
                required.append(parameter.name)
            elif isinstance(parameter.default, bool | int | float | str | None):
                yield f"{path} has {parameter.name}={parameter.default!r}"
    yield from (f"{path} needs {name}" for name in required)


def _further_keywords(path, call, parameter, openapi):
    hints = typing.get_type_hints(call.__init__ if inspect.isclass(call) else call)
    if typing.get_origin(hint := hints.get(parameter.name)) is typing.Unpack:
        return typing.get_args(hint)[0].__annotations__.keys() - (
            _LOCAL_ONLY if ".Client." in path else set()
        )
    if route := _CLIENT_ROUTES.get(path.rpartition(".Client.")[2]):
        return _parameters(openapi["paths"][f"/v1/{route}"]["post"], openapi) - {"samples", "format", "plot"}
    return ()


def _parameters(operation, openapi):
    body = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
    in_query = {each["name"] for each in operation.get("parameters", ())}
    return in_query | {name for name in _fields(body.get("schema", {}), openapi) if "." not in name}


def _route_facts(openapi):
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield from (
                f"{route} takes {each['name']} in the query" for each in operation.get("parameters", ())
            )
            for media_type, body in operation.get("requestBody", {}).get("content", {}).items():
                yield f"{route} takes {media_type}"
                if media_type == "application/json":
                    yield from (f"{route} takes {name}" for name in _fields(body["schema"], openapi))
            for media_type, reply in operation["responses"]["200"]["content"].items():
                yield f"{route} gives {media_type}"
                yield from (f"{route} gives {name}" for name in _fields(reply.get("schema", {}), openapi))


def _fields(schema, openapi, prefix=""):
    """The dotted name of every property in a JSON schema, through references, unions and lists."""
    if "$ref" in schema:
        schema = openapi["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    alternatives = [each for key in ("anyOf", "oneOf", "allOf") for each in schema.get(key, ())]
    for inner in [*alternatives, *([schema["items"]] if schema.get("items") else [])]:
        yield from _fields(inner, openapi, prefix)
    for name, inner in schema.get("properties", {}).items():
        yield prefix + name
        yield from _fields(inner, openapi, f"{prefix}{name}.")


def _command_facts():
    root = typer.main.get_command(command_line)
    for name, command in {"": root, **root.commands}.items():
        for parameter in command.params:
            flags = [*parameter.opts, *parameter.secondary_opts]
            yield from (f"$ harmophase {name} {flag}" for flag in flags)
            if parameter.required:
                yield f"$ harmophase {name} needs {parameter.name}"
            if parameter.envvar:
                yield f"$ harmophase {name} reads {parameter.envvar}"


def _setting_facts():
    return (f"setting HARMOPHASE_{name.upper()}" for name in Settings.model_fields)
