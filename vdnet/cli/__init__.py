"""The command line.

Each command is a thin module with a function `command` and an `EXAMPLE` for its help. It imports
its work only when it runs, so that `vdnet --help` is quick.
"""

import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from vdnet.cli.help import Command, Group
from vdnet.cli.options import with_reading_options
from vdnet.errors import VdnetError, VdnetWarning
from vdnet.runtime.temporary import remove_abandoned_folders
from vdnet.version import __version__

COMMANDS = (
    "benchmark",
    "train",
    "export",
    "evaluate",
    "stress",
    "select-features",
    "detect",
    "rate",
    "review",
    "label",
    "annotate",
    "train-pauses",
    "simulate",
    "info",
)
BAD_INPUT = 2
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""The garbage collector's threshold. Python's default makes importing noticeably slower."""


def _print_version(asked: bool) -> None:
    if asked:
        print(f"vdnet {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")] = False,
) -> None:
    """Find ventilations in thoracic impedance during CPR. Research use: not a medical device."""


def application() -> typer.Typer:
    """Build the Typer application with all of `COMMANDS`."""
    app = typer.Typer(
        cls=Group,
        epilog="Example: vdnet benchmark --help",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )
    app.callback()(_root)
    for name in COMMANDS:
        module = import_module(f"vdnet.cli.{name.replace('-', '_')}")
        register = app.command(name, cls=Command, epilog=f"Example: {module.EXAMPLE}")
        register(with_reading_options(module.command))
    return app


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit: 0 on success, 2 on bad input, 1 on any other failure."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    debug = "--debug" in words
    # Results are UTF-8, as in a file. Messages are for the terminal, and keep its encoding.
    for stream, encoding in (sys.stdout, "utf-8"), (sys.stderr, None):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    with warnings.catch_warnings():
        if not debug:
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", VdnetWarning)
            warnings.showwarning = _show_warning
        try:
            application()([word for word in words if word != "--debug"], prog_name="vdnet")
        except BrokenPipeError:  # As in `vdnet detect ... | head`. Leave without a message.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
        except Exception as error:
            if debug:
                raise
            if isinstance(error, VdnetError):
                print(f"Error: {error}", file=sys.stderr)
                sys.exit(BAD_INPUT)
            print(f"Unexpected error: {error!r}. Add --debug for the traceback.", file=sys.stderr)
            sys.exit(1)


def program() -> None:
    """Run `main` as a whole process: handle signals, and tune the garbage collector."""
    received: list[int] = []

    def interrupt(number: int, _frame: object) -> None:
        """Stop as on Ctrl-C, so that workers end and no lock or half-written file is left."""
        received.append(number)
        raise KeyboardInterrupt

    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)  # Windows has no SIGHUP, and nohup ignores it.
        if number and signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, interrupt)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        remove_abandoned_folders()
        main()
    finally:
        gc.freeze()  # Spares the collection at exit.
        if received:
            sys.exit(128 + received[0])
