"""A campaign's header. New points, arrays and results take effect only when it is written, atomically."""

import secrets
from dataclasses import dataclass, field, replace
from typing import Any

from dsht.store.arrays import ArraySpec
from dsht.store.groups import FORMAT
from dsht.surrogate import Outputs

POINTS, COPY, VALUES, REASONS, PROVENANCE = "points", "_copy", "values", "reasons", "provenance"
OWN = "design"  # the origin of the points that the campaign's design proposed
UNKNOWN = -1  # in place of a model's number, for values that were handed in


@dataclass(frozen=True)
class Batch:
    """The points of the runs `start` … `stop - 1`: rows of the array `points`, or made from `factors`."""

    start: int
    stop: int
    digest: str
    origin: str = OWN  # or where the runs were added from
    factors: tuple[str, ...] = ()  # names of arrays
    spans: tuple[int, ...] = ()  # if batches share those arrays: its start and stop in each, flattened

    @property
    def copies(self) -> tuple[str, ...]:
        """The suffixes of its arrays' names. Points that cannot be drawn again are stored twice."""
        return ("", COPY) if self.origin != OWN or self.spans else ("",)

    def rows(self, copy: str) -> list[tuple[str, int, int | None]]:
        """Where one copy of its points is: the name of each array, and the start and stop of its rows."""
        if not self.factors:
            return [(POINTS + copy, self.start, self.stop)]
        spans = self.spans or (0, None) * len(self.factors)
        return [(name + copy, spans[2 * k] or 0, spans[2 * k + 1]) for k, name in enumerate(self.factors)]


@dataclass(frozen=True)
class ModelVersion:
    name: str
    fingerprint: dict[str, str] | None
    threaded: bool = False  # it ran on several threads, so its calls may have shared variables


@dataclass(frozen=True)
class Header:
    inputs: dict[str, Any]
    design: dict[str, Any]
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    epoch: str = field(default_factory=lambda: secrets.token_hex(4))  # new whenever all values are replaced
    batches: tuple[Batch, ...] = ()
    arrays: dict[str, ArraySpec] = field(default_factory=dict)
    outputs: dict[str, Outputs] = field(default_factory=dict)  # the columns of each array of values
    uneven: tuple[str, ...] = ()  # the outputs whose axes differ from run to run
    models: tuple[ModelVersion, ...] = ()  # all that have made runs in this store
    current: int = UNKNOWN  # the number of the model whose journal lines count
    fingerprint: dict[str, str] | None = None  # of the model that the stored runs are attributed to
    mixed: bool = False  # runs were made after the model changed, without the user's consent
    analysis: dict[str, Any] = field(default_factory=dict)  # the options that were last asked for
    has_result: bool = False
    has_ended: bool = False  # the design has seen these runs, and wants no more
    format: int = FORMAT

    @classmethod
    def restore(cls, fields: dict[str, Any]) -> "Header":
        def with_tuples(part: dict[str, Any]) -> dict[str, Any]:
            return {key: tuple(value) if isinstance(value, list) else value for key, value in part.items()}

        return replace(
            cls(**{key: value for key, value in fields.items() if key != "kind"}),
            batches=tuple(Batch(**with_tuples(batch)) for batch in fields["batches"]),
            arrays={spec["name"]: ArraySpec(**with_tuples(spec)) for spec in fields["arrays"]},
            outputs={name: Outputs.restore(outputs) for name, outputs in fields["outputs"]},
            uneven=tuple(fields["uneven"]),
            models=tuple(ModelVersion(**model) for model in fields["models"]),
        )

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "campaign",
            **vars(self),
            "batches": list(map(vars, self.batches)),
            "arrays": list(map(vars, self.arrays.values())),
            "outputs": [[name, outputs.describe()] for name, outputs in self.outputs.items()],
            "models": list(map(vars, self.models)),
        }

    @property
    def total(self) -> int:
        """How many runs have points."""
        return self.batches[-1].stop if self.batches else 0

    @property
    def stamp(self) -> str:
        """The mark on tasks' journal lines, by which a late task of an earlier model is ignored."""
        return f"{self.epoch}/{self.current}"
