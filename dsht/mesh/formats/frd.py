"""CalculiX's result files, in the text form that `*NODE FILE` and `*EL FILE` ask for.

The layout is in the manual of CalculiX GraphiX, under "Result Format". Lines have fixed columns.
"""

import re
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from dsht.basis import Array
from dsht.mesh.formats import Arrays, UnreadableError, step_number
from dsht.mesh.mesh import Mesh, OnMesh

_KINDS = {1: 12, 2: 13, 3: 10, 4: 25, 5: 26, 6: 24, 7: 5, 8: 22, 9: 9, 10: 23, 11: 3, 12: 21}  # to VTK's
# Here the nodes between the two ends of a brick or a wedge come before those of the far end's edges.
_ORDERS = {4: [*range(12), *range(16, 20), *range(12, 16)], 5: [*range(9), *range(12, 15), *range(9, 12)]}
_BLOCK = re.compile(rb"(?ms)^(    2C|    3C|  100C)([^\n]*)\n(.*?)^ -3")
_VALUE = 12  # columns


def frd_arrays(path: Path, step: int | None) -> tuple[Arrays, Mesh]:
    """`STRESS` has a column for each component, `SXX` is one of them, and `MISES` is von Mises's stress."""
    contents = path.read_bytes()
    if not contents.rstrip().endswith(b"9999"):
        raise UnreadableError("it is cut off: the last line, 9999, is missing")
    head = re.search(rb"(?m)^    2C.*", contents)
    if head is None or (form := head[0].split()[-1]) not in (b"0", b"1"):
        raise UnreadableError("it has no nodes as text; use *NODE FILE and *EL FILE, not *NODE OUTPUT")
    digits, blocks = 10 if form == b"1" else 5, _BLOCK.findall(contents)
    numbers, points = _rows(next(body for key, _, body in blocks if key == b"    2C"), digits)
    rows = np.full(numbers.max() + 1, -1)
    rows[numbers] = np.arange(len(numbers))
    mesh = Mesh.of(
        points, [one for key, _, body in blocks if key == b"    3C" for one in _cells(body, digits, rows)]
    )

    def read(bodies: list[bytes], part: int | str | None) -> OnMesh:
        nodes, table = _rows(bodies[step_number(step, len(bodies))], digits)
        values = np.full((len(points), table.shape[1]), np.nan)  # a block may be for a set of nodes
        values[rows[nodes]] = table
        if part == "MISES":
            normal, shear = values[:, :3] - values[:, [1, 2, 0]], values[:, 3:]
            return OnMesh(np.sqrt((normal**2).sum(axis=1) / 2 + 3 * (shear**2).sum(axis=1)), mesh)
        return OnMesh(values if part is None and values.shape[1] > 1 else values[:, int(part or 0)], mesh)

    steps: dict[str, list[bytes]] = {}
    for body in (body for key, _, body in blocks if key == b"  100C"):
        steps.setdefault(body[5:13].decode().strip(), []).append(body)
    arrays = {name: partial(read, bodies, None) for name, bodies in steps.items()}
    for name, bodies in steps.items():
        parts = [part.decode() for part in re.findall(rb"(?m)^ -5  (\S+)", bodies[0]) if part != b"ALL"]
        arrays = arrays | {
            part: partial(read, bodies, k) for k, part in enumerate(parts) if part not in arrays
        }
        arrays |= {"MISES": partial(read, bodies, "MISES")} if name == "STRESS" else {}
    return arrays, mesh


def _rows(body: bytes, digits: int) -> tuple[Array, Array]:
    """Node numbers, and a row of values for each. A line that starts with -2 continues a row."""
    joined = re.sub(rb"\r?\n -2 {%d}" % digits, b"", body)
    lines = [line.rstrip() for line in joined.split(b"\n") if line.startswith(b" -1")]
    values = np.frombuffer(b"".join(line[3 + digits :] for line in lines), f"S{_VALUE}").astype(float)
    return np.array([int(line[3 : 3 + digits]) for line in lines]), values.reshape(len(lines), -1)


def _cells(body: bytes, digits: int, rows: Array) -> list[tuple[int, Array]]:
    elements = []
    for text in body.split(b" -1")[1:]:
        head, *lines = text.splitlines()
        nodes = np.frombuffer(b"".join(line[3:].rstrip() for line in lines), f"S{digits}")
        elements.append((int(head[digits : digits + 5]), nodes))
    return [
        (
            _KINDS[kind],
            rows[np.array([nodes for _, nodes in some]).astype(int)][:, _ORDERS.get(kind, slice(None))],
        )
        for kind, some in groupby(elements, lambda element: element[0])
    ]
