"""Everything that a fitted emulator consists of."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from importlib import metadata

from distgp import __version__
from distgp.emulator.failures import FailureRegion
from distgp.encoding.declared import Declared
from distgp.encoding.fields.basis import Basis
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.inputs import InputSpace
from distgp.encoding.outputs import Output
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.table import Table
from distgp.methods.method import Method
from distgp.models.model import Model
from distgp.types import JSON
from distgp.validation.design import Design


@dataclass(frozen=True, eq=False)
class EmulatorState:
    method: Method
    basis: Basis
    seed: int
    inputs: InputSpace
    outputs: tuple[Output, ...]
    models: tuple[Model, ...]
    """The model of each output."""
    table: Table
    provenance: JSON
    design: Design | None
    """The design, or None for a store of version 1, whose design is recognised when needed."""
    declared: Declared
    failures: FailureRegion | None
    origin: str = field(default="", init=False)
    """A digest of the manifest that the state was read from, if any.

    `dataclasses.replace` drops it.
    """

    @cached_property
    def _models(self) -> dict[str, Model]:
        return {output.name: model for output, model in zip(self.outputs, self.models, strict=True)}

    def model(self, output: Output) -> Model:
        """The model of an output, or of some of its cells."""
        return self._models[output.name]

    @property
    def scalars(self) -> list[ScalarOutput]:
        """The scalar outputs, for the few tasks that have no meaning for a field."""
        return [output for output in self.outputs if isinstance(output, ScalarOutput)]

    @property
    def fields(self) -> list[FieldOutput]:
        """The field outputs, for the few tasks that have no meaning for a scalar."""
        return [output for output in self.outputs if isinstance(output, FieldOutput)]


def provenance(source: str, table: Table) -> JSON:
    packages = ("numpy", "numba", "dask", "xarray", "zarr")
    return {
        "source": source,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "runs": table.size,
        "failed_runs": int(table.inputs.shape[0] - table.size),
        "versions": {"distgp": __version__} | {name: metadata.version(name) for name in packages},
    }
