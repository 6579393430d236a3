"""What a result is made of: its surrogate, its validation, and the record of how it was made."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from dsht.basis import Array, Product
from dsht.basis.polynomials import larger
from dsht.inputs import Inputs
from dsht.surrogate.base import Surrogate
from dsht.surrogate.notes import Note, worded
from dsht.surrogate.outputs import Outputs
from dsht.surrogate.terms import Terms
from dsht.surrogate.validation import Fitted, Validation

MOST_MULTIPLIED = 2**29  # terms times columns: 4 GB


class Failure(NamedTuple):
    """A run that gave no value."""

    run: int
    point: tuple[float, ...]
    reason: str


class RunData(NamedTuple):
    """The runs that a result was fitted to."""

    numbers: Array  # (runs,)
    points: Array  # (runs, inputs)
    values: Array  # (runs, width), NaN where missing; masked entries are not


@dataclass(frozen=True, eq=False)
class Record:
    """How a result was made."""

    design: dict[str, Any]  # its "kind" and its settings
    total: int
    done: int
    failures: tuple[Failure, ...] = ()
    notes: tuple[Note, ...] = ()
    made: dict[str, str] = field(default_factory=dict)  # version, date, model
    counts: dict[str, int] = field(default_factory=dict)  # runs of each output; `done` if it is not listed
    runs: RunData | None = None  # kept for scattered runs
    method: str = ""  # a sentence on how the runs were placed and analysed
    validation: str = ""  # a sentence on how the error was measured
    fingerprint: dict[str, str] | None = None  # of the model, if the campaign knew it
    analysis: dict[str, Any] = field(default_factory=dict)  # the options that were set, such as `quick`
    gradients: Array | None = None  # (runs, inputs, width), of `runs`; NaN where missing
    reliability: dict[str, Any] = field(default_factory=dict)  # what such a design found, as plain data
    joint: Array | None = None  # (draws, inputs), if a joint sample stands for the inputs' distributions

    @property
    def warnings(self) -> tuple[str, ...]:
        return worded(self.notes)

    @property
    def has_indices(self) -> bool:
        """Sobol indices need distributions, which a joint sample replaces."""
        return self.joint is None

    def with_entry(self, output: str, entry: str) -> "Record":
        """With an output's count of runs and its warnings also under the name of an entry, such as u[3]."""
        notes = (n._replace(outputs=(*n.outputs, entry)) if output in n.outputs else n for n in self.notes)
        counts = self.counts | {entry: self.counts.get(output, self.done)}
        return replace(self, notes=tuple(notes), counts=counts)


class Parts(NamedTuple):
    """A result as dsht's own layers see it. `Expansion(parts)` is what users get."""

    inputs: Inputs
    outputs: Outputs
    fitted: Fitted
    record: Record

    @property
    def surrogate(self) -> Surrogate:
        return self.fitted.surrogate

    @property
    def validation(self) -> Validation:
        return self.fitted.validation

    @property
    def is_real(self) -> bool:
        return self.surrogate.latent.is_real

    @property
    def terms(self) -> Terms:
        """With a coefficient for every column. Raises ValueError if there are none, or too many."""
        chaos = self.surrogate.latent
        if "reduced" in self.record.made and not self.surrogate.is_expansion:
            raise ValueError(f"{self.record.made['reduced']} has no coefficients; ask the field's own result")
        if not self.surrogate.is_expansion:
            raise ValueError(
                "this surrogate holds Gaussian processes or networks (expand=False), so it has no "
                "coefficients and no Python module. Use dsht.load or `dsht predict`, or fit with expand=True"
            )
        if chaos.loadings and (count := len(chaos.indices) * chaos.width) > MOST_MULTIPLIED:
            raise ValueError(
                f"the field has {count:,} coefficients, past the limit of {MOST_MULTIPLIED:,}; "
                "pick the entries that you need with at([...])"
            )
        return chaos.terms

    @property
    def log_names(self) -> list[str]:
        """The outputs whose terms add up to their logarithm."""
        is_log = self.surrogate.is_log
        return [name for name in self.outputs.names if is_log[self.outputs.columns(name).start]]

    @property
    def coefficient_labels(self) -> list[str]:
        """For each column, what its terms add up to: `p`, or `log(p)`."""
        pairs = zip(self.outputs.labels, self.surrogate.is_log, strict=True)
        return [f"log({label})" if is_log else label for label, is_log in pairs]

    def with_inputs(self, inputs: Inputs, order: Sequence[int] | slice = slice(None)) -> "Parts":
        """The same terms in the bases of `inputs`, which are the present ones in this `order`.

        A default basis that the fit has enlarged stays so.
        """
        bases = self.surrogate.latent.bases
        own = list(bases)[order] if isinstance(order, slice) else [bases[j] for j in order]
        inputs = replace(inputs, bases=Product(list(map(larger, inputs.bases, own)), inputs.bases.copula))
        surrogate = self.surrogate.on(inputs.bases, order)
        return self._replace(inputs=inputs, fitted=Fitted(surrogate, self.validation))

    def select(self, columns: slice | Array, outputs: Outputs) -> "Parts":
        """Neighbouring columns, or any of a single output's, laid out as `outputs`."""
        record = self.record
        if isinstance(columns, slice) and (new := outputs.names[0]) not in self.outputs.names:
            record = record.with_entry(self.outputs.names_in(columns)[0], new)
        if record.runs is not None:
            record = replace(record, runs=record.runs._replace(values=record.runs.values[:, columns]))
        if record.gradients is not None:
            record = replace(record, gradients=record.gradients[..., columns])
        fitted = self.fitted.select(columns) if isinstance(columns, slice) else self.fitted.take(columns)
        return Parts(self.inputs, outputs, fitted, record)

    def only(self, name: str) -> "Parts":
        """One output, with its own warnings."""
        parts = self.select(self.outputs.columns(name), self.outputs.only(name))
        notes = tuple(note for note in self.record.notes if not note.outputs or name in note.outputs)
        return parts._replace(record=replace(parts.record, notes=notes))
