"""The default method: exact Gaussian processes for few runs, Vecchia or networks for many."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from distgp.blocks.column import Runs
from distgp.blocks.journal import Journal, Record
from distgp.methods.columnwise import ColumnwiseMethod
from distgp.methods.exact.method import ExactEstimate, ExactGP
from distgp.methods.exact.model import ExactModel
from distgp.methods.method import Hints, Problem, Target
from distgp.methods.moves import ALWAYS_EXACT, METHOD, MOST_EXACT
from distgp.methods.neural.against_gp import may_help, network_for_field, network_or
from distgp.methods.neural.method import NeuralGP
from distgp.methods.neural.model import NeuralModel
from distgp.methods.vecchia.method import Estimate, Vecchia
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.sharing import fit_sharing
from distgp.models.calibrated import Calibrated
from distgp.models.model import Model
from distgp.types import JSON
from distgp.validation.selection import better
from distgp.validation.validate import Validator


class Choice(NamedTuple):
    estimate: ExactEstimate | Estimate
    reason: str


def _many_runs(estimate: Estimate) -> Choice:
    return Choice(estimate, f"for more than {MOST_EXACT:,} runs")


def _on_sample(estimate: ExactEstimate | Estimate, sample: Runs, validator: Validator) -> Model:
    """An uncalibrated model of the sample alone."""
    if isinstance(estimate, Estimate):
        return Vecchia().on_sample(estimate, sample, validator)
    return ExactModel(estimate.members, estimate.weights, sample, validator.replicates)


@dataclass(frozen=True)
class Automatic(ColumnwiseMethod[Choice]):
    """The method that chooses `ExactGP` or `Vecchia` for each column.

    See `distgp.methods.moves`.
    """

    name: ClassVar[str] = "auto"
    chooses: ClassVar[bool] = True

    def estimate(self, sample: Runs, validator: Validator, hints: Hints) -> Choice:
        if len(sample.y) > MOST_EXACT:
            return _many_runs(Vecchia().estimate(sample, validator, hints))
        exact = ExactGP().estimate(sample, validator, hints)
        if len(sample.y) <= ALWAYS_EXACT:
            return Choice(exact, f"for up to {ALWAYS_EXACT:,} runs")
        vecchia = Vecchia().estimate(sample, validator, hints)
        rivals = (_on_sample(own, sample, validator) for own in (exact, vecchia))
        new, old = (validator.losses(model, exact.validation_runs) for model in rivals)
        ratio = new.crps.mean() / (old.crps.mean() or 1e-300)
        reason = f"by held-out CRPS: ExactGP's is {ratio:.2g} times Vecchia's"
        return Choice(exact if better(new, old, METHOD.moves[0].margin) else vecchia, reason)

    def finish(self, estimate: Choice, problem: Problem) -> Calibrated:
        method: Any = Vecchia() if isinstance(estimate.estimate, Estimate) else ExactGP()
        model = method.finish(estimate.estimate, problem)
        report = model.reports[0] | {"method": method.name, "why": estimate.reason}
        return replace(model, reports=(report,))

    def _rival(self, problem: Problem) -> Model:
        """The Gaussian process of the problem's sample, against which a network is weighed."""
        _, column, validator, hints, _ = problem
        chosen = self.estimate(column.sample, validator, hints).estimate
        return _on_sample(chosen, column.sample, validator)

    def fit_outputs(self, targets: Sequence[Target], journal: Journal) -> list[Model]:
        models: list[Any] = super().fit_outputs(targets, journal)
        return [
            network_or(model, target, journal) if target.rank == 1 and may_help(target) else model
            for target, model in zip(targets, models, strict=True)
        ]

    def fit_components(self, target: Target, journal: Journal) -> Model:
        network = network_for_field(target, journal, self._rival) if may_help(target) else None
        return network or super().fit_components(target, journal)

    def fit_related(
        self, problems: Sequence[Problem], earlier: Sequence[Calibrated], journal: Journal
    ) -> list[Calibrated]:
        return fit_sharing(self, problems, earlier, journal)

    def estimate_record(self, estimate: Choice) -> Record:
        """Record an estimate only if it comes from a search among many runs, which takes long."""
        own = estimate.estimate
        if isinstance(own, Estimate) and own.searched > MOST_EXACT:
            return Vecchia().estimate_record(own)
        return {}

    def recorded_estimate(self, record: Record) -> Choice:
        return _many_runs(Vecchia().recorded_estimate(record))

    def describe(self, models: Sequence[Model]) -> JSON:
        parts = [part for model in models for part in model.parts()]
        if not parts:
            return super().describe(models)
        kinds = {NeuralModel: NeuralGP(), ExactModel: ExactGP(), VecchiaModel: Vecchia()}
        methods = [own for kind, own in kinds.items() if any(part.find(kind) for part in parts)]
        alike = len(methods) == 1 or len(parts) == 1
        reason = parts[0].describe()[0]["why"] if alike else "for each column, by held-out CRPS"
        name = " and ".join(method.name for method in methods)
        return methods[-1].describe(models) | {"method": name, "chosen": reason}
