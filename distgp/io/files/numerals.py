"""Numbers as people write them: decimal commas, grouped digits, Fortran's exponents."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from distgp.errors import DataError
from distgp.io.files.options import remedy

MISSING = (
    "",
    "NA",
    "N/A",
    "n/a",
    "NaN",
    "nan",
    "NAN",
    "-nan",
    "null",
    "NULL",
    "None",
    "-",
    "#N/A",
    "#DIV/0!",
    "#NUM!",
    "#VALUE!",
)
_EXPONENT = r"(?:[eEdDqQ][-+−]?\d+|[-+]\d{3})?"
_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
_DIGITS = {
    ".": rf"(?:\d+|{_GROUPED % '[, ’]'})(?:\.\d*)?|\.\d+".replace("’", "’'"),
    ",": rf"(?:\d+|{_GROUPED % '[. ’]'})(?:,\d*)?|,\d+".replace("’", "’'"),
}
_NUMBER = {
    mark: rf"[-+−]?(?:(?:{own}){_EXPONENT}|[iI]nf(?:inity)?)" for mark, own in _DIGITS.items()
}
_EITHER = re.compile("|".join(_NUMBER.values()))


def is_number(field: str) -> bool:
    # Without a point, a signed tail is a range or a label, and no exponent of Fortran's.
    return bool(_EITHER.fullmatch(field)) and not re.fullmatch(r"\d+[-+]\d+", field)


def is_missing(field: str) -> bool:
    return field in MISSING


def _decimal_mark(columns: dict[Any, pd.Series], where: object) -> str:
    """The mark that reads every number in the table. Both may, if they agree on the values."""
    values = pd.concat(columns.values()).dropna()
    misfits = {mark: values[~values.str.fullmatch(pattern)] for mark, pattern in _NUMBER.items()}
    commas = values[values.str.contains(",")]
    if misfits["."].empty and (commas.empty or not misfits[","].empty):
        return "."
    if misfits[","].empty and not misfits["."].empty:
        return ","
    if misfits[","].empty:
        fault = f"{commas.iloc[0]!r} in {where} may have a decimal comma, or grouped thousands."
    else:
        comma, point = (own.iloc[0] for own in misfits.values())
        fault = f"{where} mixes decimal commas, as in {comma!r}, with points, as in {point!r}."
    raise DataError(f"{fault} {remedy('decimal', repr(','))}")


def _converted(values: pd.Series, mark: str) -> pd.Series:
    plain = values.str.replace("[ ’'" + ("," if mark == "." else ".") + "]", "", regex=True)
    plain = plain.str.replace(",", ".").str.replace("−", "-").str.replace("[dDqQ]", "e", regex=True)
    plain = plain.str.replace(r"([\d.])([-+]\d{3})$", r"\1e\2", regex=True)
    whole = plain.notna().all() and plain.str.fullmatch(r"[-+]?\d{1,18}").all()
    return pd.Series(plain.to_numpy(object, na_value=np.nan).astype(np.int64 if whole else float))


def parse_numbers(table: pd.DataFrame, decimal: str | None, where: object) -> pd.DataFrame:
    """From columns of text. One that holds anything but numbers stays text."""
    columns = {
        name: own.str.strip().where(lambda v: ~v.isin(MISSING))
        for name, own in table.astype("string").items()
    }
    numeric = {
        name: own
        for name, own in columns.items()
        if (own.str.fullmatch(_EITHER.pattern) & ~own.str.fullmatch(r"\d+[-+]\d+")).all()
    }
    mark = decimal or (_decimal_mark(numeric, where) if numeric else ".")
    return pd.DataFrame(
        {
            name: _converted(own, mark)
            if name in numeric and own.str.fullmatch(_NUMBER[mark]).all()
            else own.to_numpy(object, na_value=np.nan)
            for name, own in columns.items()
        }
    )
