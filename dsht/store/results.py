"""Saved expansions: a store of their own, or the group `result` of a campaign's."""

import secrets
import shutil
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.basis.digest import array_digest
from dsht.errors import StoreError
from dsht.store import arrays
from dsht.store.access.storage import Folder, Storage, locate
from dsht.store.arrays import ArraySpec
from dsht.store.geometry import keep_fields, keep_mesh, read_inputs, read_mesh
from dsht.store.groups import GEOMETRY, METADATA, Damaged, inside, read_group, read_root, write_group
from dsht.surrogate import Failure, Fitted, Note, Outputs, Parts, Record, Reduced, RunData, Validation

RESULT = "result"
_SURROGATE = {"indices": ("term", "input"), "coefficients": ("term", "column"), "is_log": ("column",)}
_VALIDATION = {"observed": ("held_out", "column"), "predicted": ("held_out", "column"), "errors": ("column",)}
_FAILED = {"failed_runs": ("failure",), "failed_points": ("failure", "input"), "failed_reasons": ("failure",)}
_RUNS = {"run_numbers": ("run",), "run_points": ("run", "input"), "run_values": ("run", "column")}
_DIMENSIONS = _SURROGATE | _VALIDATION | _FAILED | _RUNS | {"run_gradients": ("run", "input", "column")}
_ARRAYS = ("failures", "runs", "gradients", "joint")  # the fields of a record that are not in the header


def save_result(parts: Parts, path: Any) -> None:
    """Only another saved result is ever replaced."""
    if path is None:
        raise TypeError("save needs a path")
    storage = locate(path)
    header = read_root(storage)
    if header is not None and header["kind"] != "result":
        raise StoreError(
            f"{storage.address} holds a campaign's runs, which saving would destroy; choose another path"
        )
    if header is not None and (others := set(storage.names()) - {METADATA, GEOMETRY, *_arrays_of(header)}):
        raise StoreError(f"{storage.address} also holds {min(others)}; choose another path")
    if header is None or not isinstance(storage, Folder):
        write_result(parts, storage)
        return
    home = storage.path.resolve()
    draft, old = (home.with_name(f".{home.name}.{secrets.token_hex(4)}") for _ in range(2))
    try:
        write_result(parts, Folder(str(draft)))
        home.rename(old)
        draft.rename(home)
        shutil.rmtree(old)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_result(parts: Parts, storage: Storage, group: str = "") -> None:
    record = parts.record
    contents = parts.surrogate.describe() | parts.validation.describe()
    if parts.outputs.masked.any():
        contents["masked"] = parts.outputs.masked.astype(np.int64)
    if record.failures:
        runs, points, reasons = zip(*record.failures, strict=True)
        contents |= zip(
            _FAILED, (np.array(runs), np.array(points, float), np.array(reasons, "T")), strict=True
        )
    contents |= zip(_RUNS, record.runs or (), strict=False)
    if record.gradients is not None:
        contents["run_gradients"] = record.gradients
    if record.joint is not None:
        contents["joint"] = record.joint
    fields = {key: value for key, value in vars(record).items() if key not in _ARRAYS}
    header = {
        "kind": "result",
        "inputs": parts.inputs.describe(),
        "outputs": parts.outputs.describe(),
        "real": bool(parts.is_real),
        "record": fields | {"notes": record.warnings},
        "notes": record.notes,  # the same warnings, with the outputs that each is about
        "digests": {name: array_digest(array) for name, array in contents.items()},
    }
    earlier = _arrays_of(None)
    with suppress(Damaged):
        earlier = _arrays_of(read_group(storage, group))
    with storage.writing():
        keep_fields(storage, parts.inputs)
        for mesh in (one.mesh for one in parts.outputs if one.mesh):
            keep_mesh(storage, mesh)
        write_group(storage, group, header)  # first, so that a save that is cut short can be made again
        for name in earlier - contents.keys():
            arrays.remove(storage, inside(group, name))
        for name, array in contents.items():
            arrays.put(storage, inside(group, name), array, _dimensions(name, array, contents))


def _arrays_of(header: dict[str, Any] | None) -> set[str]:
    return {*_DIMENSIONS, *(header or {}).get("digests", ())}


def _dimensions(name: str, array: Array, contents: dict[str, Array]) -> tuple[str, ...]:
    """A surrogate may describe itself by any arrays. Unlisted ones get dimensions of their own."""
    names = _DIMENSIONS.get(name) or tuple(f"{name}_{k}" for k in range(array.ndim))
    return (
        (*names[:-1], "component")
        if names[-1] == "column" and array.shape[-1] != len(contents["errors"])
        else names
    )


def read_result(storage: Storage, group: str = "") -> Parts:
    header = read_group(storage, group)
    if header is None:
        raise Damaged(f"the result is missing from {storage.address}")
    contents = {
        name: _verified(storage, inside(group, name), known) for name, known in header["digests"].items()
    }
    failed = zip(*(contents[name].tolist() for name in _FAILED if name in contents), strict=True)
    record = header["record"] | {
        "failures": tuple(Failure(run, tuple(point), reason) for run, point, reason in failed),
        "notes": tuple(Note(*note) for note in header.get("notes") or zip(header["record"]["notes"])),
        "runs": RunData(*(contents[name] for name in _RUNS)) if _RUNS.keys() <= contents.keys() else None,
        "gradients": contents.get("run_gradients"),
        "joint": contents.get("joint"),
    }
    inputs, outputs = read_inputs(storage, header["inputs"]), Outputs.restore(header["outputs"])
    outputs = outputs.with_meshes(cache(partial(read_mesh, storage)))
    outputs = outputs.with_mask(contents["masked"] > 0) if "masked" in contents else outputs
    surrogate = Reduced.restore(inputs.bases, contents, header["real"])
    return Parts(
        inputs, outputs, Fitted(surrogate, Validation.restore(contents, surrogate)), Record(**record)
    )


def _verified(storage: Storage, name: str, digest: str) -> Array:
    array, _ = arrays.read(storage, ArraySpec.stored(storage, name))
    if array_digest(array) != digest:
        raise Damaged(f"the array {name!r} in {storage.address} is damaged or incomplete")
    return array
