"""Saved expansions: a store of their own, or the group `result` of a campaign's."""

import secrets
import shutil
from typing import Any

import numpy as np

from dsht.basis import Inputs
from dsht.errors import StoreError
from dsht.expansion import Failure, Fitted, Outputs, Record, Series
from dsht.store import arrays
from dsht.store.header import read_header, write_header
from dsht.store.place import Folder, Place, locate

RESULT = "result"
_FITTED = {
    "indices": ("term", "input"),
    "coefficients": ("term", "column"),
    "errors": ("column",),
    "observed": ("held_out", "column"),
    "predicted": ("held_out", "column"),
}
_FAILED = {"failed_runs": ("failure",), "failed_points": ("failure", "input"), "failed_reasons": ("failure",)}


def save_result(series: Series, path: Any) -> None:
    """Only another saved result is ever replaced."""
    if path is None:
        raise TypeError("save needs a path")
    place = locate(path)
    header = read_header(place)
    if header is not None and header["kind"] != "result":
        raise StoreError(
            f"{place.address} holds a campaign's runs, which saving would destroy; choose another path"
        )
    if header is not None and (others := set(place.names()) - {"zarr.json", *_FITTED, *_FAILED}):
        raise StoreError(f"{place.address} also holds {min(others)}; choose another path")
    if header is None or not isinstance(place, Folder):
        write_result(series, place)
        return
    home = place.path.resolve()
    draft, old = (home.with_name(f".{home.name}.{secrets.token_hex(4)}") for _ in range(2))
    try:
        write_result(series, Folder(str(draft)))
        home.rename(old)
        draft.rename(home)
        shutil.rmtree(old)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_result(series: Series, place: Place, group: str = "") -> None:
    record = series._record
    contents = {name: getattr(series._fitted, name) for name in _FITTED}
    if record.failures:
        runs, points, reasons = zip(*record.failures, strict=True)
        contents |= zip(
            _FAILED, (np.array(runs), np.array(points, float), np.array(reasons, "T")), strict=True
        )
    header = {
        "kind": "result",
        "inputs": series._inputs.describe(),
        "outputs": series._outputs.describe(),
        "real": bool(series._real),
        "record": {key: value for key, value in vars(record).items() if key != "failures"},
        "digests": {name: arrays.digest(array) for name, array in contents.items()},
    }
    with place.writing():
        write_header(place, header, group)  # first, so that a save that is cut short can be made again
        for name in _FAILED.keys() - contents.keys():
            arrays.remove(place, _inside(group, name))
        for name, array in contents.items():
            arrays.put(place, _inside(group, name), array, (_FITTED | _FAILED)[name])


def read_result(place: Place, group: str = "") -> Series:
    header = read_header(place, group)
    if header is None:
        raise arrays.Damaged(f"the result is missing from {place.address}")
    contents = {}
    for name, digest in header["digests"].items():
        contents[name] = arrays.read(arrays.reach(place, _inside(group, name)))
        if arrays.digest(contents[name]) != digest:
            raise arrays.Damaged(f"the array {name!r} in {place.address} is damaged or incomplete")
    failed = zip(*(contents[name].tolist() for name in _FAILED if name in contents), strict=True)
    failures = tuple(Failure(run, tuple(point), reason) for run, point, reason in failed)
    return Series(
        Inputs.restore(header["inputs"]),
        Outputs.restore(header["outputs"]),
        Fitted(*(contents[name] for name in _FITTED)),
        Record(**header["record"] | {"failures": failures, "notes": tuple(header["record"]["notes"])}),
        header["real"],
    )


def _inside(group: str, name: str) -> str:
    return f"{group}/{name}".lstrip("/")
