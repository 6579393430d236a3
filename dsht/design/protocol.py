"""What a design does: it proposes points from the runs so far, and recovers a surrogate from their values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

from dsht.basis import Array, Product
from dsht.design.analysis import Analysis
from dsht.design.checkpoints import Checkpoints
from dsht.design.steps import Schedule, Steps
from dsht.errors import finite_number
from dsht.inputs import Inputs
from dsht.surrogate import Fitted, Note, Outputs

FEWEST_RUNS = 3  # for any fit


class Factors(ABC):
    """A batch of points that is too large to list, as the few arrays from which they follow."""

    dimensions: ClassVar[dict[str, tuple[str, ...]]]  # of each array, by its name
    arrays: tuple[Array, ...]
    total: int
    is_adaptive = False  # it was chosen from earlier values, so it cannot be drawn again

    @abstractmethod
    def points(self, rows: Array) -> Array:
        """`(len(rows), inputs)`."""


Points: TypeAlias = Array | Factors


class Runs(Protocol):
    """The state of a table of runs, one entry for each run that has a point."""

    @property
    def added(self) -> Array:
        """Whether it was made elsewhere, at a point that the design did not propose."""

    @property
    def structured(self) -> Array:
        """Whether its point is one of a batch of `Factors`."""

    @property
    def finished(self) -> Array:
        """Whether it has ended, with values or without."""

    def points(self, runs: Array) -> Array: ...


class Gradients(NamedTuple):
    """The derivatives that came with some rows of a table of values."""

    rows: Array
    values: Array  # (rows, inputs, columns), in the user's units; NaN where missing


class Sample(Protocol):
    """Some outputs that have values in the same runs. It can be sent to workers."""

    outputs: Outputs
    runs: Array  # the numbers of those runs, in order
    added: Array  # for each of them

    @property
    def memo(self) -> dict[Any, Any]:
        """For the design's own use, from round to round. It stays with the driver."""

    @property
    def checkpoints(self) -> Checkpoints | None:
        """Where a long fit keeps its steps."""

    def own_batches(self) -> list[tuple[int, Points]]:
        """The design's own points, each batch with the number of its first run."""

    def points(self, runs: Array) -> Array: ...

    def values(self, runs: range | Array) -> Array:
        """`(len(runs), outputs.width)`, with NaN in the rows of other runs than `self.runs`."""

    def gradients(self) -> Gradients | None:
        """With rows that count in `self.runs`. Of as many runs as memory allows."""


class WideSample(Sample, Protocol):
    def strip(self, runs: Array, columns: slice) -> Array:
        """The same as `values`, for some columns of one output, without reading the others."""


class Evidence(NamedTuple):
    """What the rounds so far have shown."""

    error: Callable[[], float]  # of their result; the largest of any output
    samples: Callable[[], list[Sample]]
    inputs: Inputs
    analysis: Analysis
    schedule: Schedule


class Cost(NamedTuple):
    """Sizes are in bytes."""

    runs: int
    points: int
    memory: int  # of the largest task
    width: int  # the most tasks of the recovery that can run at once
    depth: int  # and its longest chain of tasks
    setting: str  # the one to lower, if this is too much
    in_rounds: bool = False  # sampling may stop before `runs`


class Recovery(NamedTuple):
    fitted: Fitted  # in the user's units
    notes: list[Note]
    runs: int  # that it rests on
    method: str  # for the report: how the runs were placed
    validation: str  # and how the error was measured
    remedy: Callable[[str], str]  # the advice for a poor fit, from the name of a reported output
    is_repeatable: bool = False  # `fit` on the same runs gives the same, so the result may carry them
    reliability: dict[str, Any] | None = None  # for the record


def checked_tolerance(value: Any) -> float:
    if (tolerance := finite_number("tolerance", value, positive=True)) >= 1:
        raise ValueError(
            f"tolerance ({tolerance:g}) must be below 1: it is a share of the output's standard deviation, "
            "so 0.01 asks for one percent"
        )
    return tolerance


class Design(ABC):
    """Where to run a model, and how to recover its expansion. Designs are frozen dataclasses."""

    kind: ClassVar[str]  # its name in campaign files and stores
    sizes: ClassVar[tuple[int, int]]  # polynomials of a bounded and of an unbounded distribution
    uses_gradients: ClassVar[bool] = False
    fills_gaps: ClassVar[bool] = False  # of a few outputs among many, from the others
    seed: int

    @property
    @abstractmethod
    def adjustable(self) -> frozenset[str]:
        """The settings in which a store may differ from this design."""

    def carries_on(self, other: "Design") -> bool:
        """Whether it can take over the store of a design of that kind."""
        return self.kind == other.kind

    @property
    def needs_every_run(self) -> bool:
        return False

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, **vars(self)}

    @abstractmethod
    def cost(self, bases: Product, columns: int) -> Cost:
        """Without drawing a point. Raises ValueError past a limit of the design's own."""

    @abstractmethod
    def size(self, bases: Product, runs: Runs) -> int:
        """How many runs the present round calls for."""

    @abstractmethod
    def propose(self, bases: Product, runs: Runs, evidence: Evidence | None = None) -> Iterable[Points]:
        """The batches that the present round lacks; or, with the `evidence` of that round, the next one's."""

    @abstractmethod
    def redraw(self, bases: Product, start: int, stop: int) -> Iterator[Points]:
        """A batch of the design's own points again, counted among those, as each release has drawn it."""

    def unpack(self, bases: Product, arrays: Sequence[Array]) -> Factors:
        """The batch whose `arrays` these are."""
        raise TypeError(f"{self} lists its points")

    @abstractmethod
    def select(self, bases: Product, runs: Runs) -> Array:
        """The numbers of the runs that make up the campaign, finished or not, in order."""

    def scattered(self, runs: Array, sample: Sample) -> Array:
        """Those of `runs` that lie all over the inputs' range."""
        return runs

    def require_suited(self, analysis: Analysis) -> None:  # noqa: B027
        """Raises ValueError if the design cannot be analysed in this way."""

    def require_outputs(self, names: tuple[str, ...]) -> None:  # noqa: B027
        """Raises ValueError if a model with these outputs does not suit it."""

    @property
    def goal(self) -> float | None:
        """The error that the design is to reach, if it has one."""
        return None

    def shortfall(self, error: float) -> list[str]:
        """A warning, if `error` is above the goal."""
        if self.goal and error > self.goal:
            return [f"the error ({error:.2g}) is still above tolerance ({self.goal:g}); raise runs"]
        return []

    def first_steps(self, bases: Product) -> Steps:
        """The steps of the recovery that are known before any run. They share `self.shared(…)`."""
        return {}

    def shared(self, bases: Product, sample: Sample, analysis: Analysis) -> Any:
        return None

    @abstractmethod
    def recover(
        self, inputs: Inputs, sample: Sample, analysis: Analysis, schedule: Schedule, first: Any = None
    ) -> Recovery:
        """`first` is the result of the last of `first_steps`, if those have run.

        Raises ModelError if too few runs gave a value.
        """
