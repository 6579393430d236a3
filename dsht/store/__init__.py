"""The table of runs and saved expansions, in Zarr. No other package of dsht uses Zarr."""

from dsht.store.access.outage import UnreachableStoreError, UnwritableStoreError
from dsht.store.access.storage import Folder, Storage, locate
from dsht.store.groups import Damaged, read_root
from dsht.store.header import Header, ModelVersion
from dsht.store.journal import Entry, JournalFile
from dsht.store.migration import read_header
from dsht.store.reader import PointReader
from dsht.store.results import save_result
from dsht.store.table import RunTable
from dsht.store.writer import StoreWriter
