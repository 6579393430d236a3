"""The attributes of a store's groups: plain data, with a format version and a checksum."""

import hashlib
import json
from contextlib import suppress
from typing import Any

from dsht.errors import StoreError, listing
from dsht.store.access.outage import UnreachableStoreError
from dsht.store.access.storage import Storage

FORMAT = 3
METADATA = "zarr.json"
JOURNAL = "journal"  # its attributes are a second copy of a campaign's header
GEOMETRY = "geometry"  # meshes and random fields' modes, which are written before a header refers to them


class Damaged(StoreError):
    """Stored bytes are not those that were written."""


def write_group(storage: Storage, group: str, fields: dict[str, Any]) -> None:
    storage.write(inside(group, METADATA), _document(fields))


def is_written(storage: Storage, group: str, fields: dict[str, Any]) -> bool:
    return storage.read(inside(group, METADATA)) == _document(fields)


def read_group(storage: Storage, group: str) -> dict[str, Any] | None:
    """A group's checked attributes, or None if there is no such group."""
    contents = storage.read(name := inside(group, METADATA))
    if contents is None:
        return None
    damaged = Damaged(f"{name} in {storage.address} is damaged or was edited; restore it from a copy")
    try:
        attributes = json.loads(contents).get("attributes", {})
        fields = attributes.get("dsht")
        version = fields and int(fields["format"])
    except (ValueError, AttributeError, KeyError, TypeError):
        raise damaged from None
    if not fields:
        raise Damaged(f"{storage.address} is a Zarr store, but not a dsht store; choose another path")
    if version > FORMAT:
        raise StoreError(
            f"{storage.address} has format version {version}, and this dsht reads up to {FORMAT}; "
            "upgrade dsht"
        )
    if attributes.get("dsht_checksum") != _checksum(fields):
        raise damaged
    return fields


def read_root(storage: Storage) -> dict[str, Any] | None:
    """The header, or its copy if it is damaged. None for an empty place; any other contents raise."""
    try:
        return read_group(storage, "") or _require_empty(storage)
    except Damaged as error:
        with suppress(Damaged):
            if copy := read_group(storage, JOURNAL):
                return copy
        raise error from None


def is_there(storage: Storage, store_id: str) -> bool:
    """Whether this process sees that store at the address. Raises if the address cannot be reached."""
    try:
        return (read_root(storage) or {}).get("id") == store_id
    except UnreachableStoreError:
        raise
    except (StoreError, OSError):
        return False


def inside(group: str, name: str) -> str:
    """The path of a file or array in a group. The root group has no name."""
    return f"{group}/{name}".lstrip("/")


def _require_empty(storage: Storage) -> dict[str, Any] | None:
    """Raises unless the folder is empty, apart from the files of a driver that was killed as it began."""
    names = [name for name in storage.names() if not (name.startswith(".") and name.endswith(".partial"))]
    if METADATA in names:  # another driver has just begun
        return read_group(storage, "")
    journal = storage.names(JOURNAL) if JOURNAL in names else []
    if METADATA in journal or {"indices", "coefficients", "errors"} <= set(names):
        raise Damaged(f"{METADATA}, the header of {storage.address}, is missing; restore it from a copy")
    if set(names) - {JOURNAL, GEOMETRY} or not all(name.startswith(("driver-", ".")) for name in journal):
        raise StoreError(
            f"{storage.address} is not a dsht store, and not empty (it holds {listing(names, 3)}); "
            "choose another path"
        )
    return None


def _document(fields: dict[str, Any]) -> bytes:
    fields = json.loads(json.dumps({**fields, "format": FORMAT}))
    attributes = {"dsht": fields, "dsht_checksum": _checksum(fields)}
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def _checksum(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()[:16]
