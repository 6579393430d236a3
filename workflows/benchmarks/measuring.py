"""Time, memory and tables for the benchmarks."""

import logging
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor


def timed(function, *arguments, **keywords):
    """What the call returned, and its seconds."""
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def cpu_timed(function, *arguments, **keywords):
    """What the call returned, and its CPU seconds."""
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def apart(function, *arguments):
    """What the call returned in a fresh process, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def _with_peak(function, arguments):
    return function(*arguments), peak_memory()


def peak_memory():
    """Of this process, in MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def local_client(workers, threads, **options):
    """A client with worker processes of its own, on loopback."""
    from distributed import Client

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    return Client(
        n_workers=workers, threads_per_worker=threads, silence_logs=logging.CRITICAL, **loopback, **options
    )


def heading(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:,}" if isinstance(cell, int) else cell for cell in cells) + " |", flush=True
    )


def named(kinds, size, inputs, sparsity):
    return f"{kinds.title() if isinstance(kinds, str) else 'Mixed'} M={size:,}, D={inputs:,}, s={sparsity:,}"
