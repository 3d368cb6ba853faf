"""The stored list of public names: how to read it, hold the package to it, and add to it.

    python tests/kit/public_names.py                           # add new names, arguments, commands and flags
    python tests/kit/public_names.py tacp_torch.Score.compute  # and these members or paths too

A line is one of:

    tacp_torch.PAS(class_counts, *, gamma=1.0)   something to call; a default of `...` may be anything
    tacp_torch.Score.offset                      something to read
    tacp compare                                 a command
    tacp compare --alpha VALUE                   a flag; `VALUE ...` if it takes several, or nothing if it takes none
    tacp compare --tuning reuse                  one of a flag's choices
    tacp predict <2> VALUE                       the same for a positional argument, here the second

A line that ends in `(required)` is of an argument that could not be left out. No other may become required.
"""

import argparse
import ast
import importlib
import inspect
import pkgutil
import sys
import textwrap
from inspect import Parameter
from pathlib import Path
from unittest import mock

import tacp_torch
from tacp_torch import cli

LIST = Path(__file__).parents[1] / "fixtures" / "public_names.txt"
SUBPACKAGES = ("tacp_torch.data", "tacp_torch.files", "tacp_torch.plots", "tacp_torch.saving")
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
REQUIRED = " (required)"


def stored_lines():
    return LIST.read_text(encoding="utf-8").splitlines()


def is_command(line):
    return line.startswith("tacp ")


def path_of(line):
    return line.partition("(")[0]


# What the package offers now


def exported_paths():
    """The names of the package and of its public modules, without the members of classes."""
    paths = [f"tacp_torch.{name}" for name in dir(tacp_torch)]
    for package in SUBPACKAGES:
        paths += [f"{package}.{name}" for name in importlib.import_module(package).__all__]
    functional = importlib.import_module("tacp_torch.metrics.functional")
    for name, function in inspect.getmembers(functional, inspect.isfunction):
        if function.__module__ == functional.__name__ and not name.startswith("_"):
            paths.append(f"{functional.__name__}.{name}")
    return paths


def find(path):
    """What a user reaches by this path, wherever it is defined. An attribute of a class's instances gives None."""
    owner_path, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(owner_path)
    if inspect.isclass(owner) and not hasattr(owner, name) and name in instance_attributes(owner):
        return None
    return getattr(owner, name)


def instance_attributes(kind):
    """The names that the package's code annotates in this class or assigns to its `self`."""
    names = set()
    for base in kind.__mro__:
        if not base.__module__.startswith("tacp_torch"):
            continue
        names.update(inspect.get_annotations(base))
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if (
                isinstance(node, ast.Attribute)
                and isinstance(node.ctx, ast.Store)
                and ast.unparse(node.value) == "self"
            ):
                names.add(node.attr)
    return names


def line_for(path):
    value = find(path)
    try:
        return f"{path}{plain_signature(value)}" if callable(value) else path
    except ValueError:  # an exception without a constructor of its own has no signature
        return path


def plain_signature(function):
    """The signature without annotations, as Python that can be read back."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if default is not Parameter.empty and not is_literal(default):
            default = ...
        parameters.append(parameter.replace(annotation=Parameter.empty, default=default))
    return str(inspect.Signature(parameters)).replace("=Ellipsis", "=...")


def is_literal(value):
    try:
        return ast.literal_eval(repr(value)) == value
    except (ValueError, SyntaxError):
        return False


def parser_for(*words):
    """The parser that `tacp` builds for these words. Nothing is parsed or run."""
    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit) as parse:
        cli.main(list(words))
    return parse.call_args.args[0]


def commands_of(parser):
    (commands,) = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    return commands.choices


def command_lines():
    """A line for every command, flag, positional argument and choice."""
    top = parser_for("--help")
    lines = [f"tacp {flag}" for action in top._actions for flag in action.option_strings]
    for command in commands_of(top):
        lines.append(f"tacp {command}")
        lines += [f"tacp {command} {line}" for line in argument_lines(commands_of(parser_for(command))[command])]
    return lines


def argument_lines(parser):
    lines, position = [], 0
    for action in parser._actions:
        names = action.option_strings
        if not names:
            position += 1
            names = [f"<{position}>"]
        values = {0: "", None: " VALUE", "?": " VALUE"}.get(action.nargs, " VALUE ...")
        for name in names:
            lines.append(name + values + (REQUIRED if action.required else ""))
            lines += [f"{name} {choice}" for choice in action.choices or ()]
    return lines


# Holding it to the list


def breaks(line):
    """The ways in which a program that relies on this line about a Python name would now fail."""
    path = path_of(line)
    try:
        value = find(path)
    except (ImportError, AttributeError) as error:
        return [f"it is gone ({error})"]
    if line == path:
        return ["it has become a function"] if inspect.isfunction(value) else []
    if not callable(value):
        return ["it can no longer be called"]
    return signature_breaks(read_signature(line.removeprefix(path)), inspect.signature(value))


def read_signature(text):
    names = {}
    exec(f"def stored{text}: pass", names)
    return inspect.signature(names["stored"])


def signature_breaks(old, new):
    """The ways in which a call that fitted `old` would fail under `new`, or mean something else."""
    found = []
    new_kinds = {parameter.kind for parameter in new.parameters.values()}
    new_positions = [name for name, parameter in new.parameters.items() if parameter.kind in POSITIONAL]
    for position, (name, before) in enumerate(old.parameters.items()):
        if before.kind in VARIADIC:
            if before.kind not in new_kinds:
                found.append(f"`{before}` is gone")
            continue
        now = new.parameters.get(name)
        if now is None or now.kind in VARIADIC:
            found.append(f"`{name}` is gone")
            continue
        if before.kind in POSITIONAL and new_positions[position : position + 1] != [name]:
            found.append(f"`{name}` has lost its position")
        if now.kind is Parameter.POSITIONAL_ONLY and before.kind is not Parameter.POSITIONAL_ONLY:
            found.append(f"`{name}` is no longer a keyword")
        if before.default is Parameter.empty:
            continue
        if now.default is Parameter.empty:
            found.append(f"`{name}` has lost its default")
        elif before.default is not ... and now.default != before.default:
            found.append(f"the default of `{name}` was {before.default!r}, and is {now.default!r}")
    for name, now in new.parameters.items():
        if name not in old.parameters and now.default is Parameter.empty and now.kind not in VARIADIC:
            found.append(f"`{name}` is new and has no default")
    return found


def command_breaks(stored, offered):
    """The stored lines about commands that no longer hold, and what an old command newly requires."""
    accepted = set(offered)
    for line in offered:  # an argument may become optional, and may come to take several values
        accepted |= {line + REQUIRED, line.replace(" ...", ""), line.replace(" ...", "") + REQUIRED}
    found = [f"`{line}` is gone or has changed" for line in stored if line not in accepted]
    for line in offered:
        command = " ".join(line.split()[:2])
        if line.endswith(REQUIRED) and command in stored and line not in stored:
            found.append(f"`{line}` was not required before")
    return found


# Adding to the list


def add(more_paths):
    """Add what is new. A stored signature gives way only to one that takes every call that it took."""
    stored, offered = stored_lines(), command_lines()
    names, commands = [line for line in stored if not is_command(line)], list(filter(is_command, stored))
    problems = [f"{path_of(line)}: {problem}" for line in names for problem in breaks(line)]
    problems += command_breaks(commands, offered)
    if problems:
        raise SystemExit("\n".join(["The list is unchanged. Mend these first:", *problems]))
    paths = {*map(path_of, names), *exported_paths(), *more_paths}
    lines = sorted({*map(line_for, paths), *commands, *offered})
    LIST.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    print(f"{len(set(lines) - set(stored))} lines of {LIST.name} are new or longer.")


if __name__ == "__main__":
    add(sys.argv[1:])
