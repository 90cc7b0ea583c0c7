"""Prints what a program may rely on, as statements, and what it is required to pass."""

import dataclasses
import inspect
import json

import click
import common  # noqa: F401  (checks which code this is)

import geolayer
from geolayer.proto import graph_pb2
from geolayer_cli.main import cli

offered, required = set(), set()


def add_callable(name, function):
    offered.add(name)
    offered.add(f"{name} is {'async' if inspect.iscoroutinefunction(function) else 'not async'}")
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            offered.add(f"{name}: argument {position} is {parameter.name}")
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            offered.add(f"{name}: takes {parameter.kind.description} arguments")
            continue
        offered.add(f"{name}: takes {parameter.name}")
        if parameter.default is parameter.empty:
            required.add((name, parameter.name))
        else:
            offered.add(f"{name}: {parameter.name} defaults to {parameter.default!r}")


def add_class(name, kind):
    offered.update(
        f"{name} is a {base.__name__}" for base in kind.__mro__ if base.__name__ in geolayer.__all__
    )
    if dataclasses.is_dataclass(kind):
        offered.update(f"{name}.{field.name}" for field in dataclasses.fields(kind))
    is_made_by_connect = kind in (geolayer.Client, geolayer.AsyncClient)
    for attribute, member in inspect.getmembers(kind):
        if not attribute.startswith("_") or (attribute == "__init__" and not is_made_by_connect):
            offered.add(f"{name}.{attribute}")
            if inspect.isfunction(member):
                add_callable(f"{name}.{attribute}", member)


def add_command(name, command):
    offered.add(name)
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for parameter in command.params:
        is_argument = parameter in arguments
        spellings = parameter.opts + parameter.secondary_opts
        for spelling in [f"argument {arguments.index(parameter)}"] if is_argument else spellings:
            offered.add(
                f"{name} {spelling} takes {0 if getattr(parameter, 'is_flag', 0) else parameter.nargs}"
            )
            offered.update(f"{name} {spelling} {choice}" for choice in getattr(parameter.type, "choices", ()))
            if parameter.required:
                required.add((name, spelling))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for inner in command.list_commands(context):
            add_command(f"{name} {inner}", command.get_command(context, inner))


def add_messages(messages, enums):
    for enum in enums:
        offered.update(f"{enum.full_name}.{value.name} = {value.number}" for value in enum.values)
    for message in messages:
        for field in message.fields:
            kind = field.message_type or field.enum_type
            shape = "repeated " * field.is_repeated + (kind.full_name if kind else f"type {field.type}")
            offered.add(f"{shape} {field.full_name} = {field.number}")
        add_messages(message.nested_types, message.enum_types)


for public in geolayer.__all__:
    value = getattr(geolayer, public)
    (add_class if inspect.isclass(value) else add_callable)(public, value)
add_command("geolayer", cli)
proto = graph_pb2.DESCRIPTOR
add_messages(proto.message_types_by_name.values(), proto.enum_types_by_name.values())
for method in (method for service in proto.services_by_name.values() for method in service.methods):
    offered.add(
        f"rpc {method.full_name}({'stream ' * method.client_streaming}{method.input_type.full_name}) "
        f"returns ({'stream ' * method.server_streaming}{method.output_type.full_name})"
    )
print(json.dumps({"offered": sorted(offered), "required": sorted(required)}))
