"""What happens when the model is not the one that made a store's runs."""

import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dsht.errors import ModelError, StoreError, listing, warn
from dsht.graph.task import entries_of
from dsht.models import Model, PostFailed, RunFailed, Unavailable
from dsht.models.python.fingerprint import CODE, DATA, FUNCTION
from dsht.store import Entry, Header, ModelVersion, RunTable, StoreWriter
from dsht.surrogate.derivatives import derivatives_of


def changed_parts(old: dict[str, str] | None, new: dict[str, str] | None) -> list[str]:
    """Where two fingerprints differ; nowhere, if one is not known. Data counts only where both know it."""
    if not (old and new):
        return []
    changed = sorted(part for part in old.keys() | new.keys() if old.get(part) != new.get(part))
    code = [
        part for part in changed if not part.startswith(DATA) and "" not in (old.get(part), new.get(part))
    ]
    return code or [part for part in changed if old.get(part) and new.get(part)]


def forget_written_data(writer: StoreWriter, model: Model, before: dict[str, str] | None) -> None:
    """Data that changed while the model ran is its log or its cache. An empty digest marks that for good."""
    if before and model.shares_state and (known := writer.header.fingerprint):
        after = model.fingerprint()
        changed = (part for part in before if before[part] != after.get(part) and not part.endswith(CODE))
        if written := {part: "" for part in changed if part == FUNCTION or part.startswith(DATA)}:
            with suppress(StoreError):
                writer.amend(fingerprint=known | written)


def is_same_model(old: dict[str, str] | None, new: dict[str, str] | None) -> bool:
    """Whether two fingerprints agree, or both are unknown."""
    return bool(old) == bool(new) and not changed_parts(old, new)


def has_runs_of_its_model(table: RunTable) -> bool:
    """Values that were handed in say nothing of the model that the header names."""
    return bool((table.state.done & (table.state.models >= 0)).any())


def warn_of_absent_outputs(table: RunTable, model: Model, inputs: tuple[str, ...]) -> None:
    """Runs that were added, or made by an earlier model, owe this one nothing, so none of them has failed."""
    state, outputs = table.state, table.state.outputs
    if not (outputs and model.output_names) or any(state.models[run] >= 0 for run in state.reasons):
        return
    if len(outputs) == len(model.output_names) == 1 and "y" in (*outputs.names, *model.output_names):
        return
    known = {*outputs.names, *derivatives_of(outputs, inputs).names}
    if absent := [name for name in model.output_names if name not in known]:
        warn(
            f"the model gives {listing(absent)}, but no stored run has a value for that, so it is not in the "
            "result; add runs that have one, or raise runs for the model to make some"
        )


def with_model(header: Header, version: ModelVersion) -> tuple[tuple[ModelVersion, ...], int]:
    """The header's models with this one among them, and its number."""
    models = list(header.models)
    number = next(
        (k for k, known in enumerate(models) if is_same_model(known.fingerprint, version.fingerprint)),
        len(models),
    )
    threaded = version.threaded or any(known.threaded for known in models[number : number + 1])
    models[number : number + 1] = [replace(version, threaded=threaded)]
    return tuple(models), number


def reconcile(writer: StoreWriter, model: Model, version: ModelVersion, accept: bool, retry: bool) -> bool:
    """Record the model, or refuse it. Returns whether new runs would mix two versions of it, unasked."""
    changed = changed_parts(writer.header.fingerprint, version.fingerprint)
    if changed == ["outputs"] and _reread(writer, model, version, accept, retry):
        return False
    if accept or not changed or not has_runs_of_its_model(writer):
        written = {part: "" for part, value in (writer.header.fingerprint or {}).items() if not value}
        writer.amend(fingerprint=version.fingerprint and version.fingerprint | written)
        return False
    what = f"the model has changed ({listing(changed)}) since the runs in {writer.storage.address} were made"
    if model.certain:
        kept = " Their folders were not kept, so they cannot be read again." if changed == ["outputs"] else ""
        raise StoreError(
            f"{what}.{kept} Use a new store; or, if the change leaves those values as they are, "
            "pass accept_changed_model=True (--accept-changed-model)"
        )
    warn(
        f"{what}, and they are used as they are. Use a new store; or, if the change leaves their values "
        "as they are, pass accept_changed_model=True"
    )
    return True


def _reread(writer: StoreWriter, model: Model, version: ModelVersion, accept: bool, retry: bool) -> bool:
    """Apply a corrected output rule or `post` to the kept folders, if every run that gave a value has one."""
    state, (models, number) = writer.state, with_model(writer.header, version)
    made, done, faults = writer.finished & (state.models >= 0), state.done, state.faults()
    runs = np.flatnonzero(made)

    def entries() -> Iterator[Entry]:
        """One run at a time, since fields may not fit in memory."""
        unread, has_values = [], False
        for run, point in zip(runs.tolist(), writer.points(runs), strict=True):
            returned: Any
            try:
                returned, reason = model.reread(run, point), ""
            except LookupError:
                if done[run]:
                    raise _FolderGone from None
                returned, reason = None, faults[run]
            except Unavailable as error:
                raise ModelError(f"the kept runs cannot be read again, so none is changed: {error}") from None
            except RunFailed as error:
                if isinstance(error, PostFailed) and done[run] and not accept:
                    raise ModelError(
                        f"the new post fails in run {run}, which has values, so no run is changed: {error}. "
                        "To count such runs as failed, pass accept_changed_model=True "
                        "(--accept-changed-model)"
                    ) from None
                returned, reason = error.outputs, str(error)
                unread.append(reason)
            for entry in entries_of(np.array([run]), returned, reason, False, state.seconds[run], number):
                has_values |= not entry.reason
                yield entry
        # A rule that finds nothing in any run is a mistake, and must not cost the values of the old one.
        if unread and not has_values and (done[made].any() or not retry):
            raise ModelError(
                f"the new output rule reads none of the kept runs, so none is changed: {unread[0]}"
            )
        yield from writer.entries(~made)

    changes = {"uneven": (), "models": models, "current": number, "fingerprint": version.fingerprint}
    with suppress(_FolderGone):
        writer.rewrite(entries(), epoch=secrets.token_hex(4), **changes)
        return True
    return False


class _FolderGone(Exception):
    pass
