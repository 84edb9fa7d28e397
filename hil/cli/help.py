"""Corrects two habits of Typer's help: a switch shown as if it took a value, and braces round an argument."""

from typing import Any

from typer.core import TyperCommand, TyperGroup


def _without_values_on_switches(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_values_on_switches(super().get_params(ctx))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = ["[OPTIONS]"]
        for each in (each for each in self.params if each.param_type_name == "argument"):
            name = f"{each.metavar}{'...' * (each.nargs != 1)}"
            pieces.append(name if each.required else f"[{name}]")
        return pieces


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_values_on_switches(super().get_params(ctx))
