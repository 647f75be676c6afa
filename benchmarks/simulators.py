"""Two simulators with curves as outputs, which played no part in tuning the networks."""

import numpy as np
import xarray as xr

import distgp


def epidemic(count):
    """An SEIR model of three age groups, with seasons, waning immunity and a lockdown."""
    box = {
        "reproduction": (1.3, 3.5),
        "latency": (2, 7),
        "infectious": (3, 10),
        "immunity": (100, 500),
        "seasonality": (0, 0.3),
        "season_start": (0, 365),
        "young_contacts": (1, 2),
        "old_contacts": (0.3, 1),
        "assortativity": (0, 0.7),
        "lockdown_day": (30, 120),
        "lockdown_length": (20, 90),
        "lockdown_effect": (0, 0.6),
    }
    runs = distgp.design.latin_hypercube(box, count, seed=1)
    p = {name: runs[name].values for name in box}
    sizes = np.array([0.25, 0.55, 0.2])[:, None]
    contacts = np.array([p["young_contacts"], np.ones(count), p["old_contacts"]])

    def slopes(day, state):
        susceptible, exposed, infected, recovered = state
        since = day - p["lockdown_day"]
        locked = (np.tanh(since / 4) - np.tanh((since - p["lockdown_length"]) / 4)) / 2
        season = 1 + p["seasonality"] * np.cos(2 * np.pi * (day - p["season_start"]) / 365)
        rate = p["reproduction"] / p["infectious"] * season * (1 - p["lockdown_effect"] * locked)
        mixed = (contacts * infected).sum(axis=0) / (contacts * sizes).sum(axis=0)
        met = p["assortativity"] * infected / sizes + (1 - p["assortativity"]) * mixed
        flows = [
            rate * contacts * met * susceptible,
            exposed / p["latency"],
            infected / p["infectious"],
            recovered / p["immunity"],
        ]
        return np.roll(flows, 1, axis=0) - flows

    state = np.array([0.999, 0, 0.001, 0])[:, None, None] * sizes * np.ones(count)
    curves = []
    for day in np.arange(0, 360, 0.5):
        state = state + 0.5 * slopes(day + 0.25, state + 0.25 * slopes(day, state))
        curves.append(state[2].sum(axis=0))
    return runs.assign(infected=(("run", "day"), np.transpose(curves[::4])))


def coating(count):
    """The reflectance of five thin films on glass, from their characteristic matrices."""
    box = {f"thickness_{i}": (40, 110) for i in range(5)}
    box |= {f"index_{i}": (1.35, 1.6) if i % 2 else (1.9, 2.4) for i in range(5)}
    runs = distgp.design.latin_hypercube(box | {"angle": (0, 1)}, count, seed=1)
    wavelength = xr.DataArray(np.linspace(400, 900, 150), dims="wavelength")
    sine = np.sin(runs.angle)
    electric = 1.0
    magnetic = np.sqrt(1.52**2 - sine**2)
    for i in range(5):
        admittance = np.sqrt(runs[f"index_{i}"] ** 2 - sine**2)
        phase = 2 * np.pi * admittance * runs[f"thickness_{i}"] / wavelength
        electric, magnetic = (
            np.cos(phase) * electric + 1j * np.sin(phase) * magnetic / admittance,
            np.cos(phase) * magnetic + 1j * np.sin(phase) * electric * admittance,
        )
    incident = np.cos(runs.angle) * electric
    return runs.assign(reflectance=abs((incident - magnetic) / (incident + magnetic)) ** 2)
