"""All of Zarr: the format, runs in and out, saved expansions."""

from dsht.store.journal import Entry, Page
from dsht.store.lease import Lease
from dsht.store.ledger import Ledger
from dsht.store.place import Folder, Place, locate
from dsht.store.reader import Header, Reader
from dsht.store.results import save_result
from dsht.store.tally import Tally

__all__ = [
    "Entry",
    "Folder",
    "Header",
    "Lease",
    "Ledger",
    "Page",
    "Place",
    "Reader",
    "Tally",
    "locate",
    "save_result",
]
