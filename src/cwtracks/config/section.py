"""The base of every section of the config, and the wording of its errors."""

import difflib
from collections.abc import Iterable
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from cwtracks.errors import InputError


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        """Keys may be in any letter case, and a section may be left empty."""
        if values is None:
            return {}
        if not isinstance(values, dict):
            return values
        known, tidy = [field.alias or name for name, field in cls.model_fields.items()], {}
        for key, value in values.items():
            name = str(key).strip().lower()
            if name not in known and name not in cls.model_fields:
                raise ValueError(f"`{key}` is not a key here. {suggest(name, known)}")
            if name in tidy:
                raise ValueError(f"`{name}` is given twice. Keep one.")
            tidy[name] = value
        return tidy

    @classmethod
    def parse(cls, values: Any, *where: str) -> Self:
        """Validate `values`, which stand under the keys `where`, or raise an InputError that names the key."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(_first_problem(error, where)) from None


def suggest(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean `{close[0]}`?" if close else f"Use one of: {', '.join(known)}."


def _first_problem(error: ValidationError, where: tuple[str, ...]) -> str:
    problem = error.errors()[0]
    # Pydantic names the members of a union in the path too: keys have no brackets.
    path = [str(part) for part in (*where, *problem["loc"]) if not any(mark in str(part) for mark in "[-")]
    key = ".".join(part for part in path if part not in ("int", "float", "str"))
    if problem["type"] == "missing" and not isinstance(problem["loc"][-1], int):
        return f"{key} is missing. Add it."
    if problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
    elif problem["type"] in ("model_type", "dict_type"):
        cause = f"expected lines of `key: value`, not {str(problem['input'])[:60]!r}."
    elif problem["type"] in ("tuple_type", "list_type"):
        cause = f"expected a list, as in [a, b], not {str(problem['input'])[:60]!r}."
    else:
        cause = f"{problem['msg'].replace('Input should', 'it should')}, not {str(problem['input'])[:60]!r}."
    return f"{key}: {cause}" if key else cause
