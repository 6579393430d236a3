"""The attributes of a store's groups: plain data, with a format version and a checksum."""

import hashlib
import json
from typing import Any

from dsht.errors import StoreError, listing
from dsht.store.place import Place

FORMAT = 1
METADATA = "zarr.json"
JOURNAL = "journal"


def write_group(place: Place, group: str, attributes: dict[str, Any] | None = None) -> None:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
    name = f"{group}/{METADATA}".lstrip("/")
    place.write(name, json.dumps(document).encode())


def write_header(place: Place, header: dict[str, Any], group: str = "") -> None:
    header = json.loads(json.dumps({**header, "format": FORMAT}))
    write_group(place, group, {"dsht": header, "dsht_checksum": _checksum(header)})


def read_header(place: Place, group: str = "") -> dict[str, Any] | None:
    """None where a store could be made. Anything else that is no store of ours is refused."""
    contents = place.read(f"{group}/{METADATA}".lstrip("/"))
    if contents is None:
        if not group and (others := _foreign(place)):
            if METADATA in others:  # another driver has just begun
                return read_header(place)
            raise StoreError(
                f"{place.address} is not a dsht store, and not empty (it holds {listing(others, 3)}); "
                "choose another path"
            )
        return None
    try:
        attributes = json.loads(contents).get("attributes", {})
        header = attributes.get("dsht")
        version = header and int(header["format"])
    except (ValueError, AttributeError, KeyError, TypeError):
        raise _damaged(place, group) from None
    if not header:
        raise StoreError(f"{place.address} is a Zarr store, but not a dsht store; choose another path")
    if version > FORMAT:
        raise StoreError(
            f"{place.address} has format version {version}, and this dsht reads up to {FORMAT}; upgrade dsht"
        )
    if attributes.get("dsht_checksum") != _checksum(header):
        raise _damaged(place, group)
    return header


def _foreign(place: Place) -> list[str]:
    """What a folder holds, other than the traces of a driver that was killed as it began."""
    names = [name for name in place.names() if not (name.startswith(".") and name.endswith(".partial"))]
    if names == [JOURNAL] and all(name.startswith(("driver-", ".")) for name in place.names(JOURNAL)):
        return []
    return names


def _checksum(header: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(header, sort_keys=True).encode()).hexdigest()[:16]


def _damaged(place: Place, group: str) -> StoreError:
    name = f"{group}/{METADATA}".lstrip("/")
    return StoreError(f"{name} in {place.address} is damaged or was edited; restore it from a copy")
