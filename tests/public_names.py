"""The names that distgp promises to keep."""

from importlib import import_module

MODULES = [
    "distgp",
    *(f"distgp.{n}" for n in ("design", "errors", "plot", "scores", "sklearn", "testing")),
]
WITH_MEMBERS = ("Emulator", "Calibration", "GPEmulator", "Simulator")


def public():
    """Each full name, and what it stands for."""
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            if name in WITH_MEMBERS:
                members = (m for m in vars(value) if not m.startswith(("_", "set_")))
                yield from ((f"{module.__name__}.{name}.{m}", getattr(value, m)) for m in members)
