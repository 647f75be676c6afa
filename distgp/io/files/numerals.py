"""Numbers as people write them: decimal commas, grouped digits, Fortran's exponents."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from distgp.errors import DataError
from distgp.io.files.options import remedy

_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#NUM!", "#VALUE!")
_NANS = ("NaN", "nan", "NAN", "-nan")
MISSING = ("", "NA", "N/A", "n/a", "null", "NULL", "None", "-", *_NANS, *_SPREADSHEET_ERRORS)
_FOLDED_MISSING = frozenset(word.lower() for word in MISSING)
_EXPONENT = r"(?:[eEdDqQ][-+−]?\d+|[-+]\d{3})?"
_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
_DIGITS = {
    ".": rf"(?:\d+|{_GROUPED % '[, ’]'})(?:\.\d*)?|\.\d+".replace("’", "’'"),
    ",": rf"(?:\d+|{_GROUPED % '[. ’]'})(?:,\d*)?|,\d+".replace("’", "’'"),
}
_NUMBER = {
    mark: rf"[-+−]?(?:(?:{digits}){_EXPONENT}|(?i:inf(?:inity)?))"
    for mark, digits in _DIGITS.items()
}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()))


def is_number(field: str) -> bool:
    # Fortran writes 1.0-100 for 1.0e-100. With no point, as in 1-100, it is a range or a label.
    return bool(_ANY_NUMBER.fullmatch(field)) and not re.fullmatch(r"\d+[-+]\d+", field)


def is_missing(field: str) -> bool:
    return field.lower() in _FOLDED_MISSING


def _decimal_mark(columns: dict[Hashable, pd.Series], where: object) -> str:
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
        comma, point = (text.iloc[0] for text in misfits.values())
        fault = f"{where} mixes decimal commas, as in {comma!r}, with points, as in {point!r}."
    raise DataError(f"{fault} {remedy('decimal', repr(','))}")


def _converted(values: pd.Series, mark: str) -> pd.Series:
    plain = values.str.replace("[ ’'" + ("," if mark == "." else ".") + "]", "", regex=True)
    plain = plain.str.replace(",", ".").str.replace("−", "-").str.replace("[dDqQ]", "e", regex=True)
    plain = plain.str.replace(r"([\d.])([-+]\d{3})$", r"\1e\2", regex=True)
    integral = plain.notna().all() and plain.str.fullmatch(r"[-+]?\d{1,18}").all()
    dtype = np.int64 if integral else float
    return pd.Series(plain.to_numpy(object, na_value=np.nan).astype(dtype))


def holds_numbers(text: pd.Series) -> bool:
    """Whether a column of text holds only numbers and missing values."""
    return all(is_number(v) or is_missing(v) for v in map(str.strip, map(str, text.dropna())))


def parse_numbers(table: pd.DataFrame, decimal: str | None, where: object) -> pd.DataFrame:
    """Convert columns of text to numbers. One that holds anything but numbers stays text."""
    columns = {
        name: text.str.strip().where(lambda v: ~v.isin(MISSING))
        for name, text in table.astype("string").items()
    }
    # Only among numbers is "Na" or "none" a missing value. Among words, it is one of them.
    numeric = {
        name: text.where(~text.str.lower().isin(_FOLDED_MISSING))
        for name, text in columns.items()
        if holds_numbers(text) and (text.isna().all() or any(map(is_number, text.dropna())))
    }
    mark = decimal or (_decimal_mark(numeric, where) if numeric else ".")
    parsed: dict[Hashable, Any] = {}
    for name, text in columns.items():
        if name in numeric and numeric[name].str.fullmatch(_NUMBER[mark]).all():
            parsed[name] = _converted(numeric[name], mark).to_numpy()
        else:
            parsed[name] = text.to_numpy(object, na_value=np.nan)
    return pd.DataFrame(parsed)
