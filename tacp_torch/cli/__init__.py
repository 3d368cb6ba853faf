"""The `tacp` command.

A subcommand is the module of its name in this package, with `HELP`, `EXAMPLE`, `add_arguments(parser)` and
`run(args)`. It imports no torch until its options are found sound, and then hands over to its namesake in `work`.
It reports a user's mistake by raising one of `USER_ERRORS`, and a caveat with `warnings.warn`; each becomes
one line on stderr, in which `remedies` words the library's arguments as options. Any other exception is a bug and
keeps its traceback.
"""

import argparse
import difflib
import importlib
import importlib.metadata
import re
import sys
import textwrap
from collections.abc import Sequence
from typing import NoReturn

from tacp_torch.cli import terminal
from tacp_torch.cli.inputs import BadDevice
from tacp_torch.cli.remedies import explained
from tacp_torch.support.messages import ConformalError

COMMANDS = ("compare", "calibrate", "gate", "predict", "inspect", "export", "audit", "logits", "check")
USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        terminal.report("error", f"{message.rstrip('.')}. See `{self.prog} --help`.")
        raise SystemExit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run `tacp` on `argv`, by default the process's arguments, and return the exit status.

    That is 0 on success, 1 for a bad input, 2 for a bad option, 3 for a finding of `audit` or `check`, 130 after
    Ctrl-C and 141 for a closed pipe.
    """
    with terminal.any_encoding(), terminal.one_line_warnings():
        try:
            status = _run(list(sys.argv[1:] if argv is None else argv))
            print(end="", flush=True)  # a closed pipe or a full disk may show only now
            return status
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:
            terminal.flush_or_discard()
            return 141
        except (*USER_ERRORS, RuntimeError) as error:
            message = _describe(error)
            if message is None:
                raise
            terminal.flush_or_discard()
            terminal.report("error", message)
            return 1


def _run(argv: list[str]) -> int:
    parser = _Parser(
        prog="tacp",
        description="Conformal prediction sets for long-tailed classification.",
        epilog=_ending("`tacp COMMAND --help` lists a command's options.\n\n", "tacp compare outputs.npz"),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"tacp {_version()}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command", required=True)
    argv = argv or ["--help"]
    wanted = COMMANDS if argv[0] in ("-h", "--help") else argv[:1]
    modules = {}
    for name in COMMANDS:
        if name not in wanted:
            commands.add_parser(name)
            continue
        module = modules[name] = importlib.import_module(f"{__name__}.{name}")
        summary = module.HELP.replace("%", "%%")
        own = commands.add_parser(name, help=summary, description=module.HELP, allow_abbrev=False)
        own.epilog, own.formatter_class = _ending("", module.EXAMPLE), argparse.RawDescriptionHelpFormatter
        module.add_arguments(own)
    try:
        args, unknown = parser.parse_known_args(argv)
        if unknown:  # so that the message points at the command's own help
            own = commands.choices[args.command]
            close = difflib.get_close_matches(unknown[0], re.findall(r"--[\w-]+", own.format_usage()), 1, 0.75)
            own.error(f"unrecognized arguments: {' '.join(unknown)}" + "".join(f" (a typo for {o}?)" for o in close))
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        return modules[args.command].run(args) or 0
    except BadDevice as error:
        terminal.report("error", f"argument --device: {error}. See `tacp {args.command} --help`.")
        return 2


def _ending(remark: str, example: str) -> str:
    return f"{remark}example:\n{textwrap.indent(example, '  ')}"


def _version() -> str:
    try:
        return importlib.metadata.version("tacp-torch")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _describe(error: Exception) -> str | None:
    """The message for an error that the user can mend, or None for a bug."""
    if isinstance(error, ConformalError):
        return explained(error.cause_message, error.remedy_message)
    text = str(error)
    if isinstance(error, RuntimeError):  # which is how torch reports a lack of memory
        if "out of memory" in text:
            return "The device is out of memory. Use fewer rows or smaller batches, or pass --device cpu."
        if "DefaultCPUAllocator" not in text:
            return None
    if isinstance(error, RuntimeError) or (isinstance(error, MemoryError) and not text):
        return "Out of memory. Use fewer rows or smaller batches."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return text or type(error).__name__
