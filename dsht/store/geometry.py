"""Meshes, and the modes of random fields: arrays that headers refer to by their digest.

Each is a group under that name. Whoever has one may write it, also at the same time as others, since all
write the same.
"""

from contextlib import suppress
from typing import Any

from dsht.basis import Array
from dsht.inputs import Inputs, RandomField
from dsht.inputs.karhunen_loeve import Modes
from dsht.mesh import Geometry, Mesh, restore_geometry
from dsht.store import arrays
from dsht.store.access.storage import Storage
from dsht.store.arrays import ArraySpec
from dsht.store.groups import GEOMETRY, METADATA, Damaged, read_group, write_group


def keep_mesh(storage: Storage, mesh: Geometry) -> None:
    if storage.read(f"{GEOMETRY}/{mesh.digest}/{METADATA}") is None:
        _write(storage, mesh.digest, mesh.describe())


def keep_fields(storage: Storage, inputs: Inputs) -> None:
    """Write the random fields, unless they are there and intact."""
    with suppress(Damaged):
        read_inputs(storage, inputs.describe())
        return
    for field in inputs.fields.values():
        _write(storage, field.mesh.digest, field.mesh.describe())
        _write(storage, field.digest, field.expansion._asdict())


def forget_if_damaged(storage: Storage, digest: str) -> None:
    """So that the next run on this mesh writes it again."""
    if read_mesh(storage, digest) is None:
        storage.remove([f"{GEOMETRY}/{digest}/{METADATA}"])


def read_mesh(storage: Storage, digest: str) -> Geometry | None:
    """None if it is missing or damaged."""
    with suppress(Damaged, KeyError, ValueError):
        if (mesh := restore_geometry(_read(storage, digest))).digest == digest:
            return mesh
    return None


def read_inputs(storage: Storage, description: dict[str, Any]) -> Inputs:
    fields = {}
    for name, (settings, digest) in description.get("fields", {}).items():
        with suppress(Damaged, TypeError):
            if isinstance(mesh := read_mesh(storage, settings["mesh"]), Mesh):
                fields[name] = RandomField.restore(settings, mesh, Modes(**_read(storage, digest)))
        if name not in fields or fields[name].digest != digest:
            raise Damaged(
                f"the random field {name!r} is damaged in {storage.address}/{GEOMETRY}; restore that from a "
                "copy, or run the campaign again on the machine that began it"
            )
    return Inputs.restore(description, fields)


def _write(storage: Storage, digest: str, contents: dict[str, Array]) -> None:
    """The group's own file comes last, and marks it as complete."""
    with storage.writing():
        write_group(storage, GEOMETRY, {"kind": GEOMETRY})
        for name, table in contents.items():
            dimensions = tuple(f"{name}_{k}" for k in range(table.ndim))
            spec = ArraySpec.of(
                f"{GEOMETRY}/{digest}/{name}", table.shape, table.dtype.kind, dimensions, len(table)
            )
            arrays.write_metadata(storage, spec)
            arrays.write(storage, spec, 0, table)
        write_group(storage, f"{GEOMETRY}/{digest}", {"arrays": list(contents)})


def _read(storage: Storage, digest: str) -> dict[str, Array]:
    names = (read_group(storage, f"{GEOMETRY}/{digest}") or {}).get("arrays", ())
    return {
        name: arrays.read(storage, ArraySpec.stored(storage, f"{GEOMETRY}/{digest}/{name}"))[0]
        for name in names
    }
