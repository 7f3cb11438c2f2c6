"""Adjusts Typer's `--help`, so that it names values as FILE or N and shows no Python types."""

import re
from typing import Any

from typer.core import TyperCommand, TyperGroup

PERTURBATION_KINDS = "{perturbation kinds}"
"""A placeholder in an option's help for the list of perturbations.

It is filled in only when that help is shown, because the list takes scipy to import.
"""


def _hide_types(parameters: list[Any]) -> list[Any]:
    """Remove the `<bool>` that Typer prints after a flag, and the `<path>` after an argument."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
        elif parameter.param_type_name == "argument":
            parameter.display_type_rich = lambda ctx: None
    return parameters


class Command(TyperCommand):
    """A command of vdnet."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_types(super().get_params(ctx))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Write a required argument as FILE, where Typer writes {FILE}."""
        return [re.sub("[{}]", "", piece) for piece in super().collect_usage_pieces(ctx)]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        for parameter in self.get_params(ctx):
            if PERTURBATION_KINDS in (parameter.help or ""):
                from vdnet.tools.stress.perturbations import PERTURBATIONS

                kinds = ", ".join(PERTURBATIONS)
                parameter.help = parameter.help.replace(PERTURBATION_KINDS, kinds)
        super().format_help(ctx, formatter)


class Group(TyperGroup):
    """`vdnet` itself, which lists the commands."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_types(super().get_params(ctx))
