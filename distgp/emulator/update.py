"""An emulator with more runs: at the same parameters, or fitted again from them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from distgp.blocks import settings
from distgp.blocks.column import Runs
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import compute
from distgp.emulator.columns import field_storage, model_storage
from distgp.emulator.contradiction import contradictions, shuffled_runs
from distgp.emulator.diagnose import RunSample, quick_findings, read_sample
from distgp.emulator.failures import find_failures
from distgp.emulator.field_runs import FieldRuns, ProjectedRuns
from distgp.emulator.findings import Finding, warn_of_serious
from distgp.emulator.modelling import OutputRuns, model_outputs
from distgp.emulator.scalar_runs import ScalarRuns
from distgp.emulator.splitting import find_design, sampled_inputs
from distgp.emulator.state import EmulatorState, provenance
from distgp.encoding.declared import Stated
from distgp.encoding.encoders import NumberEncoder, varies
from distgp.encoding.fields.truncation import SAMPLE
from distgp.encoding.inputs import InputSpace
from distgp.encoding.new_runs import NewRuns, longer_table, read_new_runs, with_new_levels
from distgp.encoding.outputs import Output
from distgp.encoding.table import Table, is_whole
from distgp.encoding.transform_choice import checked_bounds
from distgp.errors import DataError, listing, warn
from distgp.io.sources import Source
from distgp.methods.method import ConflictError
from distgp.methods.moves import TRANSFORM
from distgp.models.calibrated import Calibrated, within
from distgp.models.model import Model
from distgp.types import Floats
from distgp.validation.design import SAMPLE as DESIGN_SAMPLE
from distgp.validation.design import Design


class RefitNeeded(DataError):
    """The new runs contradict what the parameters assume."""


class _ChoiceOutgrown(Exception):
    """The new runs do not suit something that distgp chose, so it chooses again unasked."""


def _wider_encoder(
    name: str, encoder: NumberEncoder, new: Floats, old: EmulatorState, refit: bool
) -> NumberEncoder:
    """Widen an input's encoder to span the new runs too. Its frame changes only if it must."""
    new = new[np.isfinite(new)]
    low = float(new.min(initial=encoder.low))
    high = float(new.max(initial=encoder.high))
    whole = is_whole(new) and (encoder.kind != "boolean" or 0 <= low <= high <= 1)
    wider = replace(encoder, low=low, high=high, kind=encoder.kind if whole else "real")
    if encoder.log and low <= 0:
        if old.declared.stated(name) == "log":
            raise DataError(
                f"The input {name!r} is taken by its logarithm, and new runs go down to "
                f"{low:g}. Leave them out, or fit afresh."
            )
        if not refit:
            raise _ChoiceOutgrown(f"The input {name!r} was positive, and now is not.")
        return replace(wider, frame=(low, high), log=False)
    if not encoder.used and varies(low, high):
        if not refit:
            raise RefitNeeded(f"The input {name!r} was constant, and now varies. Use refit=True.")
        return replace(wider, frame=(low, high))
    outgrown = refit and encoder.used and np.ptp(encoder.encode(np.array([low, high]))) > 1.5
    return replace(wider, frame=(low, high)) if outgrown else wider


def _wider_space(old: EmulatorState, space: InputSpace, new: Floats, refit: bool) -> InputSpace:
    return space.with_encoders(
        {
            i: _wider_encoder(name, encoder, new[:, i], old, refit)
            for i, (name, encoder) in enumerate(zip(space.names, space.encoders, strict=True))
            if isinstance(encoder, NumberEncoder)
        }
    )


def _suits(output: Output, new: NewRuns, stated: Stated, refit: bool) -> bool:
    """Whether the output's transform can take the new runs."""
    values = new.spans[output.name]
    unsuited = values[output.transform.unsuited(values)]
    if len(unsuited) and stated != "none":  # This refuses what breaks the user's own bounds.
        checked_bounds(output.name, stated, float(unsuited.min()), float(unsuited.max()))
    if len(unsuited) and not refit:
        summary = output.transform.summary()
        raise _ChoiceOutgrown(f"{output.name!r} is {summary}, and new runs reach {unsuited[0]:g}.")
    return not len(unsuited)


def _all_runs(
    old: EmulatorState, table: Table, new: NewRuns, suited: dict[str, bool], storage: ArrayStore
) -> list[OutputRuns]:
    """Each output's earlier and new runs. An encoding stays if enough runs have chosen it."""
    runs: dict[str, OutputRuns] = {}
    for scalar in old.scalars:
        settled = old.table.size > TRANSFORM.tested or old.declared.stated(scalar.name) == "none"
        keep = settled and suited[scalar.name] and scalar.width > 0
        runs[scalar.name] = ScalarRuns.of(scalar, table, keep)
    for field in old.fields:
        name = field.name
        columns = new.columns[name]
        # With few runs, the stored patterns hold nearly all of them, so the basis is found again.
        if old.table.size > SAMPLE and suited[name]:
            kept = field_storage(storage, old.outputs.index(field))
            runs[name] = ProjectedRuns(field.appended(columns, table, kept))
            continue
        if old.table.size > SAMPLE:
            size = 24.0 * table.inputs.shape[0] * math.prod(field.shape)
            settings.require_memory(size, f"A new transform of {name!r}", "Fit afresh.")
        usable = np.isfinite(columns.sum(axis=1) + new.inputs[:, 0])
        fills = old.basis.gaps == "fill"
        runs[name] = FieldRuns.rebuilt(
            field, new.values[name], usable, fills, suited[name], storage
        )
    return [runs[output.name] for output in old.outputs]


def _check_appendable(old: EmulatorState, output: Output, new: NewRuns) -> None:
    name = output.name
    calibrated = old.model(output).find(Calibrated)
    if name in old.declared.noise_sd and calibrated and calibrated.log_noise and len(new.inputs):
        raise RefitNeeded(f"New runs bring their own noise of {name!r}. Use refit=True.")
    if output.width:
        return
    values = new.values[name][np.isfinite(new.inputs[:, 0])]
    gaps = output.without_rounding(values) - output.average
    if compute((np.isfinite(gaps) & (gaps != 0)).any())[0]:
        raise RefitNeeded(f"{name!r} was constant, and now varies. Use refit=True.")


def _extended(old: EmulatorState, number: int, new: NewRuns, storage: ArrayStore) -> Model:
    output = old.outputs[number]
    _check_appendable(old, output, new)
    x = old.inputs.encode(new.inputs)
    ids = old.table.inputs.shape[0] + np.arange(len(x))
    runs = Runs(x, new.columns[output.name][:, : output.width], ids).take(np.isfinite(x[:, 0]))
    stores = [
        model_storage(storage, number, k) if storage.shared else None for k in range(output.width)
    ]
    try:
        return old.models[number].extended(runs, stores)
    except ConflictError as error:
        raise RefitNeeded(
            f"{output.name!r} differs between runs with the same inputs, and the emulator "
            f"assumes no noise. Their positions: {listing(error.conflicts.second.ids)}. Use "
            "refit=True."
        ) from None


def _extended_design(
    old: EmulatorState, table: Table, inputs: InputSpace, new: Floats
) -> Design | None:
    """The design with the new runs.

    A large archive keeps its own, so appending need not read it.
    """
    if table.size <= DESIGN_SAMPLE:
        return find_design(sampled_inputs(table, inputs, old.seed), inputs)
    x = inputs.encode(new[np.isfinite(new[:, 0])])
    design = old.design
    return design and replace(design, supports=tuple(s.including(x) for s in design.supports))


def _appended_findings(old: EmulatorState, state: EmulatorState, new: NewRuns) -> list[Finding]:
    """The quick findings after runs are appended.

    In a large archive only the new runs are checked, so that appending need not read it.
    """
    if state.table.size <= DESIGN_SAMPLE:
        return quick_findings(state, read_sample(state))
    rows = shuffled_runs(new, old.seed)[:DESIGN_SAMPLE]
    sample = RunSample(old.table.inputs.shape[0] + rows, new.inputs[rows], new.scalars[rows])
    return quick_findings(state, sample, old.inputs)


def _appended(
    old: EmulatorState, state: EmulatorState, new: NewRuns, storage: ArrayStore
) -> EmulatorState:
    """Append new runs to every output and model, at the same parameters.

    ``state`` has the longer table and its encoders, and the rest from ``old``.
    """
    table = state.table
    outputs = [
        output.appended(new.columns[output.name], table, field_storage(storage, number))
        for number, output in enumerate(old.outputs)
    ]
    models = [_extended(old, number, new, storage) for number in range(len(outputs))]
    failures = old.failures
    if (len(new.crashed) or failures) and table.size <= DESIGN_SAMPLE:
        failures = find_failures(table, state.inputs, sampled_inputs(table, state.inputs, old.seed))
    design = _extended_design(old, table, state.inputs, new.inputs)
    models = [within(model, design) for model in models]
    return replace(
        state, outputs=tuple(outputs), models=tuple(models), design=design, failures=failures
    )


def _encoders_for(
    old: EmulatorState, space: InputSpace, new: NewRuns, refit: bool
) -> tuple[InputSpace, dict[str, bool]]:
    """The input space widened to the new runs, and whether each output's transform suits them."""
    inputs = _wider_space(old, space, new.inputs, refit)
    suited = {o.name: _suits(o, new, old.declared.stated(o.name), refit) for o in old.outputs}
    for output, model in zip(old.outputs, old.models, strict=True) if not refit else ():
        reason = next(filter(None, (part.why_full(len(new.inputs)) for part in model.walk())), "")
        if reason and old.method.chooses:
            raise _ChoiceOutgrown(f"{reason[0].upper()}{reason[1:]}.")
        if reason:
            raise RefitNeeded(
                f"The runs of {output.name!r} cannot be added, as {reason}. Use refit=True."
            )
    return inputs, suited


def update_state(
    old: EmulatorState,
    source: Source,
    refit: bool,
    storage: ArrayStore,
    on_contradiction: Callable[[str], None] = warn,
) -> EmulatorState:
    """Add the runs of ``source`` to an emulator's state.

    Without ``refit``, ``on_contradiction`` is told of outputs that the new runs contradict.
    """
    space = with_new_levels(source, old.inputs)
    if space is not old.inputs and not refit:
        added = [a[len(b) :] for a, b in zip(space.levels, old.inputs.levels, strict=True)]
        raise RefitNeeded(f"New runs have the level {listing(sum(added, ()))}. Use refit=True.")
    noises = old.declared.noise_variables
    read = partial(
        read_new_runs, source, space, old.outputs, old.table.run_dim, old.basis.gaps, noises
    )
    few = old.table.size <= SAMPLE
    new = read(refit and few)
    try:
        inputs, suited = _encoders_for(old, space, new, refit)
    except _ChoiceOutgrown as reason:
        inputs, suited = _encoders_for(old, space, new, True)  # It may yet refuse.
        on_contradiction(f"{reason} So the emulator is fitted again, as with refit=True.")
        refit = True
        if few and old.basis.gaps == "fill":  # Runs with gaps can then be used.
            new = read(True)
    table = longer_table(old.table, new, storage.child("runs"))
    record = provenance(old.provenance["source"], table) | {"updated_with": source.name}
    state = replace(old, inputs=inputs, table=table, provenance=record)
    if refit:
        return model_outputs(
            state, _all_runs(old, table, new, suited, storage), storage, earlier=old
        )
    state = _appended(old, state, new, storage)
    for message in contradictions(old, new):
        on_contradiction(message)
    warn_of_serious(_appended_findings(old, state, new))
    return state
