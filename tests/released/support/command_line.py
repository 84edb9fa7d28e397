"""Describes each command's flags and arguments."""

from contextlib import suppress

import typer

from hil.cli.main import app

# Which of these a parameter takes shows its type, its range and its choices.
_PROBES = ("-1", "0", "0.1", "1", "600", "65535", "1e6", "rx", "tx", "text")


def commands():
    """Options are keyed by flag, and arguments by position, since a caller never sees their names."""
    described = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        options = [each for each in command.params if each not in arguments]
        named = {f"argument {index}": each for index, each in enumerate(arguments, start=1)}
        named |= {flag: each for each in options for flag in each.opts + each.secondary_opts}
        described[name] = {key: _describe(each, typer.Context(command)) for key, each in named.items()}
    return described


def _describe(parameter, context):
    accepts, is_list = [], parameter.multiple or parameter.nargs != 1
    for text in _PROBES:
        with suppress(typer.BadParameter):
            parameter.process_value(context, [text] if is_list else text)
            accepts.append(text)
    is_switch = getattr(parameter, "is_flag", False)
    return {
        "values": 0 if is_switch else parameter.nargs,
        "repeats": parameter.multiple,
        "required": parameter.required,
        "default": None if parameter.default is None else str(parameter.default),
        "accepts": [] if is_switch else accepts,
    }
