"""The command line. Each command is a module with `run(arguments)`, imported only when it is called."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from dsht.cli.arguments import parse
from dsht.cli.terminal import Stopped, discard_output, plain_warnings, prepare_streams, say, stopping_cleanly
from dsht.errors import ClusterError

_ERROR_STATUS = 2
_BROKEN_PIPE = 141  # what a shell reports for SIGPIPE
_RESUMABLE = "Finished runs are stored, and the same command carries on."


def main(words: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if words is None:  # run as a program: less garbage collection makes the imports and the exit faster
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    prepare_streams()
    arguments = parse(sys.argv[1:] if words is None else words)
    try:
        with stopping_cleanly(), plain_warnings():
            import_module(f"dsht.cli.commands.{arguments.command}").run(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt as stop:
        advice = [_RESUMABLE] if arguments.command == "run" else []
        say(". ".join(["dsht: stopped", *getattr(stop, "__notes__", advice)]))
        return 128 + (stop.signal if isinstance(stop, Stopped) else signal.SIGINT)
    except BrokenPipeError:  # the reader, such as `head`, has closed the pipe
        discard_output()
        return _BROKEN_PIPE
    except (ValueError, TypeError, OSError, ImportError, MemoryError, ClusterError) as error:
        if os.environ.get("DSHT_TRACEBACK"):
            raise
        say(". ".join([f"dsht: error: {_in_words(error)}", *getattr(error, "__notes__", ())]))
        try:
            sys.stdout.flush()
        except OSError:
            discard_output()
        return _ERROR_STATUS
    return 0


def _in_words(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory" + (f": {error}" if str(error) else "")
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)
