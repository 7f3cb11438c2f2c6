"""The base class of all settings, and the error messages for wrong ones."""

from __future__ import annotations

from difflib import get_close_matches
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from vdnet.errors import VdnetError


class Settings(BaseModel):
    """Immutable settings that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        for key in values:
            if key not in cls.model_fields:
                raise ValueError(unknown_name_message("key", str(key), list(cls.model_fields)))
        return values

    @classmethod
    def parse(cls, values: Any, where: str) -> Self:
        """Validate `values`; `where` names their origin in the error."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = [
                ": ".join([*map(str, fault["loc"]), fault["msg"].removeprefix("Value error, ")])
                for fault in error.errors()
            ]
            raise VdnetError(f"{where}: {'; '.join(faults)}") from error


def unknown_name_message(kind: str, name: str, known: list[str]) -> str:
    """Say that `name` is not among `known`, and suggest the nearest."""
    close = get_close_matches(name, known, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    return f"unknown {kind} '{name}'.{hint} Choose from: {', '.join(known) or 'none'}."
