"""The methods and the models by name, for stores, commands and job files."""

from dataclasses import fields
from typing import Any

from distgp.errors import OptionError, check_choice, listing, suggestion
from distgp.methods.automatic import Automatic
from distgp.methods.deep.method import DeepGP
from distgp.methods.deep.model import DeepModel
from distgp.methods.deep.warped import Warped
from distgp.methods.exact.method import ExactGP
from distgp.methods.exact.model import ExactModel
from distgp.methods.exact.trend import ExactTrend
from distgp.methods.external import ExternalMethod, OwnMethod
from distgp.methods.global_trend import GlobalTrend
from distgp.methods.local.method import LocalGP
from distgp.methods.local.model import LocalModel
from distgp.methods.method import Method
from distgp.methods.neural.method import NeuralGP
from distgp.methods.neural.model import NeuralModel
from distgp.methods.vecchia.method import Vecchia
from distgp.methods.vecchia.model import VecchiaModel
from distgp.models.averaged import Averaged
from distgp.models.calibrated import Calibrated
from distgp.models.model import Model, ModelState
from distgp.models.residual import Residual
from distgp.types import JSON

METHODS: dict[str, Any] = {
    method.name: method for method in (Automatic, ExactGP, Vecchia, LocalGP, DeepGP, NeuralGP)
}
_LEAVES: list[Any] = [
    ExactModel,
    VecchiaModel,
    LocalModel,
    DeepModel,
    NeuralModel,
    ExactTrend,
    GlobalTrend,
]
_WRAPPERS: list[Any] = [Calibrated, Residual, Warped, Averaged]


def restore_model(state: ModelState) -> Model:
    """Rebuild a model from the result of `Model.state`."""
    kind = {kind.kind: kind for kind in (*_LEAVES, *_WRAPPERS)}[state.kind]
    model: Model = kind.restore(state, restore_model) if state.wrapped else kind.restore(state)
    return model


def make_method(name: str | None, options: JSON) -> Method:
    """Make a method from its name and options. Options without a name are `Vecchia`'s."""
    name = name or (Vecchia if options else Automatic).name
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


def checked_method(method: object) -> Method:
    """The method to use: the default, one of distgp's, or a user's with what it lacks filled in."""
    if method is None:
        return Automatic()
    if isinstance(method, type) or not isinstance(method, Method | OwnMethod):
        raise OptionError(
            "method must be an object such as distgp.Vecchia(), or one of yours with a fit(x, y), "
            f"not {method!r}."
        )
    return method if isinstance(method, Method) else ExternalMethod(method)


def check_storable(method: Method) -> None:
    if type(method) is not METHODS.get(method.name):
        raise OptionError(
            f"An emulator of the method {method.name} cannot be saved, because loading never "
            f"imports code. Keep it in memory, or use one of {listing(METHODS)}."
        )
