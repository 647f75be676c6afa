"""The methods by name, for stores, commands and job files."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from distgp.errors import OptionError, check_choice, listing, suggestion
from distgp.methods.deep.method import DeepGP
from distgp.methods.local.method import LocalGP
from distgp.methods.protocol import Method
from distgp.methods.vecchia.method import Vecchia

METHODS: dict[str, Any] = {method.name: method for method in (Vecchia, LocalGP, DeepGP)}


def make_method(name: str, options: dict[str, Any]) -> Method:
    kinds = {key.lower(): kind for key, kind in METHODS.items()}
    check_choice("method", name.lower(), kinds)
    kind = kinds[name.lower()]
    known = [field.name for field in fields(kind)]
    for key in options:
        if key not in known:
            raise OptionError(
                f"{kind.name} has no option {key!r}.{suggestion(key, known)} "
                f"Its options: {listing(known, 30)}."
            )
    method: Method = kind(**options)
    return method
