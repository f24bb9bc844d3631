"""The `epr` command.

`commands` says what each command takes and prints, and `work` reads and scores for them. The modules here are
the plumbing that they share. Only `work` imports PyTorch.
"""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

from epr_torch import __version__
from epr_torch._cli import console
from epr_torch._cli.arguments import join_lists
from epr_torch._cli.commands import bsds, compare, demo, explain, score
from epr_torch._cli.errors import Status, UsageError, describe

COMMANDS: dict[str, ModuleType] = {
    "demo": demo,
    "score": score,
    "compare": compare,
    "explain": explain,
    "bsds": bsds,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        with _terminable(), console.plain_warnings():
            status = _run(sys.argv[1:] if argv is None else argv)
            sys.stdout.flush()
            return status
    except UsageError as error:
        console.error(str(error))
        return Status.WRONG_CALL
    except KeyboardInterrupt as interrupt:
        console.error("interrupted")
        return Status.TERMINATED if isinstance(interrupt, _Terminated) else Status.INTERRUPTED
    except OSError as error:
        _drop_unwritable_output()
        if isinstance(error, BrokenPipeError):
            return Status.CLOSED_PIPE
        console.error(describe(error))
        return Status.INCOMPLETE


def _run(argv: Sequence[str]) -> int:
    try:
        args = _parser().parse_args(join_lists(argv), argparse.Namespace(argv=argv))
    except SystemExit as stop:  # argparse has printed the help, the version or an error
        return int(stop.code or 0)
    return int(COMMANDS[args.command].run(args))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="epr",
        description="Score segmentations with the Extended Probabilistic Rand (EPR) index.",
        epilog="Start with `epr demo`. `epr COMMAND --help` has each command's options and examples.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"epr {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        text = module.__doc__ or ""
        module.add_arguments(
            commands.add_parser(
                name,
                help=text.partition("\n")[0],
                description=text,
                formatter_class=argparse.RawDescriptionHelpFormatter,
                allow_abbrev=False,
            )
        )
    return parser


class _Terminated(KeyboardInterrupt):
    """SIGTERM, raised like Ctrl-C so that temporary files are removed."""


@contextmanager
def _terminable() -> Iterator[None]:
    def terminate(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _drop_unwritable_output() -> None:
    """Keep Python from failing once more when it flushes standard output on its way out."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
