"""What a network is trained to minimise, and the tasks that train several side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Units
from distgp.blocks.journal import Journal, digest
from distgp.blocks.tasks import run
from distgp.methods.neural.runs import Shuffled
from distgp.networks.perceptron import Network, Reals
from distgp.networks.soap import Schedule, Soap
from distgp.types import Floats

_RATE = 6e-3
_STEPS_OF_A_TASK = 2500
_TRANSFORMED_SHARE = 0.1
"""What an error counts for on the scale of a transform, where the error bars are made."""


class Loss(NamedTuple):
    """The error of a run in the user's units, from that of its targets (output, run)."""

    centre: Reals = np.empty((0, 1), np.float32)
    patterns: Reals | None = None
    """(cell, output). Without them, the targets are in the user's units but for a factor."""
    slope: Callable[[Floats], Floats] = np.ones_like
    typical: float = 1.0
    """The squared error in the user's units that a unit squared error of the targets makes."""

    @staticmethod
    def of(units: Units | None, scales: Floats, targets: Reals) -> Loss:
        """The targets are the columns times ``scales``, and these are a sample of them."""
        if units is None or units.slope is None:
            return Loss()
        patterns = (units.patterns[: len(scales)].T / scales).astype(np.float32)
        centre = units.centre[:, None].astype(np.float32)
        slopes = units.slope((centre + patterns @ targets).astype(float))
        typical = np.mean(slopes**2, axis=1) @ np.square(patterns * scales).sum(axis=1)
        return Loss(centre, patterns, units.slope, float(np.sqrt(typical)))

    def weighted(self, errors: Reals, targets: Reals) -> Reals:
        """Half the gradient of each run's squared error, in the errors of its targets."""
        if self.patterns is None:
            return errors
        slopes = self.slope(self.centre + self.patterns @ targets) / self.typical
        slopes *= slopes
        slopes *= self.patterns @ errors
        return self.patterns.T @ slopes + _TRANSFORMED_SHARE * errors

    def squares(self, outputs: Reals, targets: Reals) -> Floats:
        """The squared error of each run."""
        errors = outputs - targets
        return np.einsum("ij,ij->j", errors, self.weighted(errors, targets), dtype=float)

    def gradient(self, targets: Reals, outputs: Reals) -> Reals:
        """The direction of the gradient, with a length of one.

        A run's loss is its squared error if that is small for the batch, and grows as the error
        itself if it is large. A few hard runs would otherwise decide every step.
        """
        errors = outputs - targets
        gradient = self.weighted(errors, targets)
        squares = np.einsum("ij,ij->j", errors, gradient)
        gradient = gradient / np.sqrt(squares + 0.3 * squares.mean() + 1e-30)
        gradient /= np.sqrt(np.vdot(gradient, gradient) * len(squares)) + 1e-30
        return gradient


class Training(NamedTuple):
    """One descent, from some weights to the end of a schedule."""

    start: Network
    steps: int
    decay: float
    seed: tuple[int, ...]


def batch_size(runs: int) -> int:
    """More runs allow a smaller error, which needs less noise in the gradient."""
    return int(np.clip(64 * round(runs**0.5 / 32), 64, 768))


def _advanced(
    task: tuple[Soap, Training], stop: int, data: Shuffled, loss: Loss, journal: Journal
) -> Soap:
    """The optimiser at the step ``stop``, which a killed fit may have recorded."""
    before, training = task
    soap = deepcopy(before)
    name = digest(data.key, *training.start.layers, training[1:], soap.steps, stop)
    if record := journal.read(name):
        soap.resume(record)
        return soap
    rng = np.random.default_rng([*training.seed, soap.steps])
    for x, y in islice(data.batches(batch_size(data.size), rng), stop - soap.steps):
        soap.step(soap.network.weight_gradients(x, partial(loss.gradient, y)))
    journal.write(name, soap.record())
    return soap


def train(
    trainings: Sequence[Training],
    data: Shuffled,
    loss: Loss,
    journal: Journal,
    stage: str,
    shared: int = 0,
) -> list[Network]:
    """Make some trainings of one length. All take their first ``shared`` steps as the first does.

    Each is a chain of tasks, so its result does not depend on the workers.
    """
    steps = trainings[0].steps
    states = [Soap(own.start, Schedule(steps, _RATE, own.decay)) for own in trainings]
    stops = sorted({*range(_STEPS_OF_A_TASK, steps, _STEPS_OF_A_TASK), shared, steps} - {0})
    for stop in stops:
        tasks = list(zip(states, trainings, strict=True))[: 1 if stop <= shared else None]
        name = f"{stage}, to step {stop:,} of {steps:,}" if len(stops) > 1 else stage
        states = run(_advanced, tasks, stop, data, loss, journal, name=name)
        states *= len(trainings) // len(tasks)
    return [state.network for state in states]
