"""Settings files: TOML, checked against a schema before anything is done."""

import os
import re
import tomllib
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from distgp.errors import OptionError, listing, redact, size_text, suggestion

_MAX_BYTES = 1_000_000
_MAX_DEPTH = 32
_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""


class Section(BaseModel):
    """A table that allows no unknown key and converts no value."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


_S = TypeVar("_S", bound=Section)


def _parse(text: str) -> dict[str, Any]:
    # The parser's memory grows with the square of the number of parts in a dotted key.
    if re.search(f"(?:{_KEY_PART}){{{_MAX_DEPTH}}}", text):
        raise RecursionError
    values = tomllib.loads(text)
    level: list[Any] = [values]
    for _ in range(_MAX_DEPTH):
        holders = [v.values() if isinstance(v, dict) else v for v in level]
        level = [v for holder in holders for v in holder if isinstance(v, dict | list)]
    if level:
        raise RecursionError
    return values


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise OptionError(f"{path} is over {size_text(_MAX_BYTES)}, so it is no settings file.")
        utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = content.decode("utf-16" if utf16 else "utf-8-sig")
        return _parse(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OptionError:
        raise
    except RecursionError:
        raise OptionError(
            f"{path} is nested over {_MAX_DEPTH} levels deep, so it is no settings file."
        ) from None
    except OSError as error:
        raise OptionError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise OptionError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except ValueError as error:
        raise OptionError(f"{path} is not valid TOML: {error}.") from None


def _sections_in(annotation: Any) -> list[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [section for part in get_args(annotation) for section in _sections_in(part)]


def _explain(schema: type[Section], fault: Any) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "missing":
        return f"{key!r} is missing."
    if fault["type"] != "extra_forbidden":
        message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        message = message.rstrip(".")
        value = redact(repr(fault["input"]))
        return f"{key!r} cannot be {value:.80}: {message}." if key else f"{message}."
    for part in fault["loc"][:-1]:
        if part in schema.model_fields:
            schema = _sections_in(schema.model_fields[part].annotation)[0]
    known = list(schema.model_fields)
    return f"{key!r} is not known.{suggestion(fault['loc'][-1], known)} Keys: {listing(known, 30)}."


def checked(schema: type[_S], values: dict[str, Any], origin: object, context: Any = None) -> _S:
    try:
        return schema.model_validate(values, context=context)
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] == "missing")
        raise OptionError(f"In {origin}, {_explain(schema, faults[0])}") from None
