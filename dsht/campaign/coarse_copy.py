"""The coarse result that an analysis builds on, and the copy of it that a campaign's store keeps."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from dsht.design import Analysis
from dsht.design.coarse import digest, for_inputs
from dsht.errors import StoreError, warn
from dsht.inputs import Inputs
from dsht.statistics.series import Series, parts_of
from dsht.store import Header, Storage, locate, read_root
from dsht.store.results import RESULT, read_result, write_result
from dsht.surrogate import Parts

COARSE = "coarse"  # the group


def resolved(asked: dict[str, Any], inputs: Inputs, storage: Storage, header: Header) -> Analysis:
    """The options that were `asked` for and else the store's own, with the coarse result read and checked."""
    analysis = Analysis(**(header.analysis | asked))
    if (source := analysis.coarse) is None:
        return analysis
    if isinstance(source, Series | Parts):
        coarse = parts_of(source) if isinstance(source, Series) else source
    elif COARSE not in asked:
        coarse = _copy(storage)
    elif root := read_root(other := locate(source)):
        if other.address == storage.address:
            raise ValueError(
                f"coarse ({source}) is this campaign's own store; name that of the cheaper model"
            )
        if root["kind"] != "result" and not root["has_result"]:
            raise StoreError(f"the coarse campaign in {other.address} has no result yet; run it first")
        coarse = read_result(other, "" if root["kind"] == "result" else RESULT)
    elif COARSE in header.analysis:
        warn(f"there is no coarse result at {other.address}, so the copy in {storage.address} is used")
        coarse = _copy(storage)
    else:
        raise StoreError(
            f"there is no coarse result at {other.address}; run the cheaper model's campaign first"
        )
    return replace(analysis, coarse=for_inputs(coarse, inputs))


def keep_copy(coarse: Parts, storage: Storage) -> None:
    with suppress(StoreError):
        if digest(_copy(storage)) == digest(coarse):
            return
    write_result(coarse, storage, COARSE)


def _copy(storage: Storage) -> Parts:
    try:
        return read_result(storage, COARSE)
    except StoreError as error:
        raise StoreError(
            f"the copy of the coarse result cannot be read ({error}); give coarse again, or set it to None"
        ) from error
