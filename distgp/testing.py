"""Simulators that are simple formulas, for trying distgp without an archive.

Each is a `Simulator`, whose ``runs(n)`` gives an ensemble that is ready for `distgp.fit`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from distgp.errors import check_choice, check_count
from distgp.types import DuckArray

__all__ = ["Simulator", "ball_drop", "borehole", "higdon", "piston", "plume", "robot_arm"]


@dataclass(frozen=True)
class Simulator:
    """A function of named inputs, with the bounds within which it is run.

    Call it with a Dataset or a mapping of points, to get the true output there as a DataArray.

    Parameters
    ----------
    output : str
        The name of the output.
    bounds : mapping
        For each input, its ``(low, high)``.
    function : callable
        It takes each input by name, as a DataArray, and returns the output as a DataArray. A curve
        or a field has further dimensions.
    units : mapping, optional
        The units of some inputs and of the output, by name. By default, there are none.

    Examples
    --------
    >>> from distgp.testing import Simulator
    >>> pendulum = Simulator("period", {"length": (0.5, 2.0)}, lambda length: 2 * length**0.5)
    >>> pendulum({"length": [1.0, 1.44]}).values
    array([2. , 2.4])
    >>> list(pendulum.runs(10))
    ['length', 'period']
    """

    output: str
    bounds: Mapping[str, tuple[float, float]]
    function: Callable[..., xr.DataArray] = field(repr=False)
    """The simulator's formula, which takes each input by name, as a DataArray."""
    units: Mapping[str, str] = field(default_factory=dict, repr=False)

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs.

        Returns
        -------
        list of str
            In the order of ``bounds``.

        Examples
        --------
        >>> from distgp.testing import piston
        >>> piston.inputs
        ['M', 'S', 'V0', 'k', 'P0', 'Ta', 'T0']
        """
        return list(self.bounds)

    def __call__(self, points: xr.Dataset | Mapping[str, Any]) -> xr.DataArray:
        """The output at points that are looked up by name: a Dataset or a mapping."""
        values = self.function(**{name: xr.DataArray(points[name]) for name in self.bounds})
        return self._named(values, self.output)

    def points(self, n: int, *, seed: int = 0, design: str = "latin_hypercube") -> xr.Dataset:
        """Choose random values of the inputs within their bounds.

        Parameters
        ----------
        n : int
            The number of points.
        seed : int, default 0
            The seed of the random numbers. Use another for test runs.
        design : str, default "latin_hypercube"
            ``"latin_hypercube"`` spreads the points evenly along each input. ``"uniform"`` draws
            them independently.

        Returns
        -------
        Dataset
            Each input along "run", with its units.

        Examples
        --------
        >>> from distgp.testing import ball_drop
        >>> points = ball_drop.points(50)
        >>> list(points), dict(points.sizes)
        (['R', 'C'], {'run': 50})
        """
        check_choice("design", design, ("latin_hypercube", "uniform"))
        n = check_count("n", n, 0)
        rng = np.random.default_rng(seed)
        points = xr.Dataset()
        for name, (low, high) in self.bounds.items():
            uniform = design == "uniform"
            unit = rng.random(n) if uniform else (rng.permutation(n) + rng.random(n)) / n
            points[name] = self._named(xr.DataArray(low + (high - low) * unit, dims="run"), name)
        return points

    def runs(
        self, n: int, *, seed: int = 0, design: str = "latin_hypercube", noise: float = 0.0
    ) -> xr.Dataset:
        """Make an ensemble: some `points`, and the output at each.

        Parameters
        ----------
        n : int
            The number of runs.
        seed : int, default 0
            The seed of the random numbers. Use another for test runs.
        design : str, default "latin_hypercube"
            ``"latin_hypercube"`` spreads the points evenly along each input. ``"uniform"`` draws
            them independently.
        noise : float, default 0.0
            The standard deviation of normal noise that is added to each value, in the output's
            units.

        Returns
        -------
        Dataset
            Each input along "run", and the output along "run" and any dimensions of its own.

        Examples
        --------
        >>> from distgp.testing import ball_drop
        >>> runs = ball_drop.runs(50)
        >>> list(runs), dict(runs.sizes)
        (['R', 'C', 'time'], {'run': 50, 'distance': 25})
        """
        runs = self.points(n, seed=seed, design=design)
        values = self(runs)
        if noise:
            errors = np.random.default_rng([seed, 1]).normal(0.0, noise, values.shape)
            values = values.copy(data=values.data + errors)
        return runs.assign({self.output: values})

    def _named(self, values: xr.DataArray, name: str) -> xr.DataArray:
        values = values.rename(name)
        values.attrs = {"units": self.units[name]} if name in self.units else {}
        return values


def _borehole(rw: Any, r: Any, Tu: Any, Hu: Any, Tl: Any, Hl: Any, L: Any, Kw: Any) -> Any:
    spread = np.log(r / rw)
    resistance = 1 + 2 * L * Tu / (spread * rw**2 * Kw) + Tu / Tl
    return 2 * np.pi * Tu * (Hu - Hl) / (spread * resistance)


borehole = Simulator(
    "flow",
    {
        "rw": (0.05, 0.15),
        "r": (100.0, 50_000.0),
        "Tu": (63_070.0, 115_600.0),
        "Hu": (990.0, 1_110.0),
        "Tl": (63.1, 116.0),
        "Hl": (700.0, 820.0),
        "L": (1_120.0, 1_680.0),
        "Kw": (9_855.0, 12_045.0),
    },
    _borehole,
    dict.fromkeys(["rw", "r", "Hu", "Hl", "L"], "m")
    | {"Tu": "m2 yr-1", "Tl": "m2 yr-1", "Kw": "m yr-1", "flow": "m3 yr-1"},
)
"""The flow of water through a borehole between two aquifers (Morris, Mitchell and Ylvisaker 1993).

It is a smooth scalar, ``flow`` in m³ a year, of eight inputs. They are the borehole's radius
``rw``, length ``L`` and conductivity ``Kw``, the radius of influence ``r``, and the
transmissivities ``Tu``, ``Tl`` and heads ``Hu``, ``Hl`` of the upper and lower aquifers.

Examples
--------
>>> from distgp.testing import borehole
>>> middle = {name: (low + high) / 2 for name, (low, high) in borehole.bounds.items()}
>>> borehole(middle).round(1).item()
70.9
"""


def _robot_arm(**joints: Any) -> Any:
    angle: Any = 0.0
    tip: Any = 0.0j
    for i in range(1, 5):
        angle = angle + joints[f"theta{i}"]
        tip = tip + joints[f"L{i}"] * np.exp(1j * angle)
    return abs(tip)


robot_arm = Simulator(
    "reach",
    {f"theta{i}": (0.0, 2 * np.pi) for i in range(1, 5)}
    | {f"L{i}": (0.0, 1.0) for i in range(1, 5)},
    _robot_arm,
    {f"theta{i}": "rad" for i in range(1, 5)},
)
"""The distance from the shoulder to the tip of a flat arm of four segments.

It is a scalar, ``reach``, of four angles ``theta1`` to ``theta4`` and four lengths ``L1`` to
``L4``. The inputs interact strongly, which makes it hard to emulate. ``theta1`` has no effect.

Examples
--------
>>> from distgp.testing import robot_arm
>>> straight = {f"theta{i}": 0.0 for i in range(1, 5)} | {f"L{i}": 0.5 for i in range(1, 5)}
>>> robot_arm(straight).item()
2.0
"""


def _piston(M: Any, S: Any, V0: Any, k: Any, P0: Any, Ta: Any, T0: Any) -> Any:
    force = P0 * S + 19.62 * M - k * V0 / S
    gas = P0 * V0 * Ta / T0
    volume = S / (2 * k) * (np.sqrt(force**2 + 4 * k * gas) - force)
    return 2 * np.pi * np.sqrt(M / (k + S**2 * gas / volume**2))


piston = Simulator(
    "cycle_time",
    {
        "M": (30.0, 60.0),
        "S": (0.005, 0.020),
        "V0": (0.002, 0.010),
        "k": (1_000.0, 5_000.0),
        "P0": (90_000.0, 110_000.0),
        "Ta": (290.0, 296.0),
        "T0": (340.0, 360.0),
    },
    _piston,
    {"M": "kg", "S": "m2", "V0": "m3", "k": "N m-1", "P0": "Pa", "cycle_time": "s"}
    | {"Ta": "K", "T0": "K"},
)
"""The time that a piston takes for one cycle in its cylinder.

It is a smooth scalar, ``cycle_time`` in seconds, of seven inputs. They are the piston's mass ``M``
and area ``S``, the gas's initial volume ``V0``, the spring's stiffness ``k``, the air pressure
``P0``, and the temperatures ``Ta`` of the air and ``T0`` of the gas.

Examples
--------
>>> from distgp.testing import piston
>>> middle = {name: (low + high) / 2 for name, (low, high) in piston.bounds.items()}
>>> piston(middle).round(3).item()
0.464
"""


def _ball_drop(R: Any, C: Any, g: Any = 9.8) -> Any:
    distance = xr.DataArray(np.arange(1.0, 26.0), dims="distance", attrs={"units": "m"})
    drag = C / R * distance.assign_coords(distance=distance)
    # acosh(exp(x)), in a form that neither overflows nor cancels.
    return (drag + np.log1p(np.sqrt(-np.expm1(-2 * drag)))) / np.sqrt(C * g / R)


ball_drop = Simulator(
    "time", {"R": (0.025, 0.3), "C": (0.05, 0.15)}, _ball_drop, {"R": "m", "time": "s"}
)
"""The time of a ball's fall through air (Hutchings, Bingham and Lawrence, arXiv:2405.16298).

It is a curve, ``time`` in seconds, along 25 values of ``distance`` from 1 to 25 m. The inputs are
the ball's radius ``R`` and its drag coefficient ``C``.

Examples
--------
>>> from distgp.testing import ball_drop
>>> ball_drop({"R": 0.1, "C": 0.1}).sel(distance=[5, 25]).values.round(2)
array([1.82, 8.21])
"""


def _axis(name: str, values: DuckArray, units: str) -> xr.DataArray:
    return xr.DataArray(values, {name: (name, values, {"units": units})})


def _plume(release: Any, east: Any, north: Any, diffusivity: Any, decay: Any) -> Any:
    hour = _axis("hour", np.arange(1.0, 13.0), "h")
    y = _axis("y", np.arange(0.5, 24), "km")
    x = _axis("x", np.arange(0.5, 32), "km")
    spread = 9 + 2 * diffusivity * hour
    peak = release * np.exp(-decay * hour) / (2 * np.pi * spread)
    along = (x - 8 - east * hour) ** 2
    across = (y - 10 - north * hour) ** 2
    sea = ((x - 26) ** 2 + (y - 4) ** 2 > 20) & (y < 20 + 2 * np.sin(x / 4))
    return (peak * np.exp(-across / (2 * spread)) * np.exp(-along / (2 * spread))).where(sea)


plume = Simulator(
    "concentration",
    {
        "release": (50.0, 150.0),
        "east": (0.5, 1.5),
        "north": (-0.2, 0.4),
        "diffusivity": (0.5, 2.0),
        "decay": (0.0, 0.1),
    },
    _plume,
    {"release": "t", "east": "km h-1", "north": "km h-1", "diffusivity": "km2 h-1"}
    | {"decay": "h-1", "concentration": "t km-2"},
)
"""A spill that drifts and spreads over a bay.

It is a field, ``concentration`` in tonnes per km², with a map for each of 12 hours. Land is NaN.
The inputs are the mass ``release``, the current's speeds ``east`` and ``north``, the
``diffusivity``, and the rate of ``decay``.

Examples
--------
>>> from distgp.testing import plume
>>> dict(plume.runs(3).concentration.sizes)
{'run': 3, 'hour': 12, 'y': 24, 'x': 32}
"""


def _higdon(x: Any) -> Any:
    waves = 2 * np.sin(3.2 * np.pi * x) + 0.4 * np.cos(12.8 * np.pi * x)
    return xr.where(x <= 0.6, waves, 2 * x - 1)


higdon = Simulator("y", {"x": (0.0, 1.0)}, _higdon)
"""A function with two regimes (Higdon 2002), as in the vignette of the R package deepgp.

It is a scalar ``y`` of one input ``x``, from 0 to 1. It wiggles up to 0.6, and is straight beyond.

Examples
--------
>>> from distgp.testing import higdon
>>> higdon({"x": [0.0, 0.2, 0.8, 0.9]}).values.round(2)
array([0.4 , 1.73, 0.6 , 0.8 ])
"""
