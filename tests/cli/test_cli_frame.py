import argparse
import importlib.machinery
import io
import os
import shlex
import subprocess
import sys
import types
import warnings

import numpy as np
import pytest
import torch

from tacp_torch import cli
from tacp_torch.cli import inputs, logits
from tacp_torch.cli.work.reading import load_outputs
from tacp_torch.data.inference import best_device


@pytest.fixture
def install(monkeypatch):
    """Make `tacp demo` the only command."""

    def install(run, add_arguments=lambda parser: None):
        module = types.ModuleType("tacp_torch.cli.demo")
        module.__spec__ = importlib.machinery.ModuleSpec(module.__name__, None)
        module.HELP, module.add_arguments, module.run = "Covers 90% of rows.", add_arguments, run
        module.EXAMPLE = "tacp demo"
        monkeypatch.setitem(sys.modules, module.__name__, module)
        monkeypatch.setattr(cli, "COMMANDS", ("demo",))

    return install


def raising(error):
    def run(args):
        raise error

    return run


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (ValueError("Two\n  lines, \x1b[2J."), "Two lines, \\x1b[2J."),
        (TypeError("Wrong slot."), "Wrong slot."),
        (ImportError("Install it."), "Install it."),
        (PermissionError(13, "Permission denied", "a.npz"), "a.npz: Permission denied."),
        (MemoryError(), "Out of memory."),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), "Out of memory."),
        (torch.OutOfMemoryError("CUDA out of memory."), "The device is out of memory."),
    ],
)
def test_a_user_error_is_one_line(install, capsys, error, line):
    install(raising(error))
    assert cli.main(["demo"]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith(f"tacp: error: {line}")


def test_a_bug_keeps_its_traceback(install):
    install(raising(RuntimeError("a bug")))
    with pytest.raises(RuntimeError, match="a bug"):
        cli.main(["demo"])


def test_ctrl_c_is_quiet(install, capsys):
    install(raising(KeyboardInterrupt()))
    assert cli.main(["demo"]) == 130
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("argv", "cause"),
    [
        (["dome"], "invalid choice"),
        (["demo"], "required: FILE"),
        (["demo", "x", "--lab", "y"], "--lab y (a typo for --labels?). See `tacp demo --help`"),
        *[(["demo", "x", "--device", name], "best present") for name in ("gpu", "cuda:99", "meta", "hpu")],
    ],
)
def test_a_bad_option_is_one_line(install, capsys, argv, cause):
    install(inputs.device_of, inputs.add_input_arguments)
    assert cli.main(argv) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize(
    ("argv", "text"),
    [
        ([], "90% of rows"),
        (["-h"], "90% of rows"),
        (["demo", "-h"], "--labels-key"),
        (["--version"], "tacp "),
    ],
)
def test_help_and_version(install, capsys, argv, text):
    install(print, inputs.add_input_arguments)
    assert cli.main(argv) == 0
    assert text in capsys.readouterr().out


def test_help_and_mistakes_do_not_wait_for_torch(tmp_path):
    calls = {
        "--help": 0,
        "--version": 0,
        "compar": 2,
        "compare --methods best": 1,
        "compare --device cpu --trails 5": 2,
    }
    calls |= {f"{name} {words}": status for name in cli.COMMANDS for words, status in (("-h", 0), ("--what", 2))}
    calls |= {"calibrate": 2, "compare absent.npz": 1, "calibrate absent.npz -o p": 1, "predict absent absent.npz": 1}
    calls["logits imagenet-lt . --list absent.txt --model m -o o.npz"] = 1
    code = (
        "import sys; from tacp_torch.cli import main\n"
        f"for call, status in {calls!r}.items():\n"
        "    assert main(call.split()) == status, call\n"
        "    assert not {'torch', 'numpy'} & set(sys.modules), call"
    )
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path, env=env)


@pytest.mark.parametrize("command", ["", *cli.COMMANDS])
def test_each_help_ends_with_an_example_that_parses(capsys, monkeypatch, command):
    assert cli.main([*command.split(), "--help"]) == 0
    examples = capsys.readouterr().out.partition("\nexample:\n")[2].replace("\\\n", "").splitlines()
    assert examples
    for example in examples:
        program, name, *words = shlex.split(example, comments=True)
        monkeypatch.setattr(f"tacp_torch.cli.{name}.run", lambda args: None)
        assert (program, cli.main([name, *words])) == ("tacp", 0)


def test_only_the_named_command_is_imported(install, monkeypatch):
    install(print)
    monkeypatch.setattr(cli, "COMMANDS", ("inputs", "demo"))  # `inputs` would fail as a command
    assert cli.main(["demo"]) == 0


def test_each_warning_is_one_line_once(install, capsys):
    def run(args):
        warnings.simplefilter("always")
        for text in ("Few\nrows.", "Other.", "Few\nrows."):
            warnings.warn(text, stacklevel=1)

    install(run)
    assert cli.main(["demo"]) == 0
    assert capsys.readouterr().err == "tacp: warning: Few rows.\ntacp: warning: Other.\n"


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [("ascii", "alpha +- \\u732b"), ("cp1252", "alpha ± \\u732b"), ("utf-8", "α ± 猫")],
)
def test_any_terminal_encoding(install, monkeypatch, encoding, expected):
    install(lambda args: print("α ± 猫", end=""))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    assert cli.main(["demo"]) == 0
    assert (sys.stdout.buffer.getvalue().decode(encoding), sys.stdout.errors) == (expected, "strict")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no EPIPE")
def test_the_module_runs_and_a_closed_pipe_is_quiet():
    read, write = os.pipe()
    os.close(read)
    env = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    command = [sys.executable, "-m", "tacp_torch", "--version"]
    done = subprocess.run(command, stdout=write, stderr=subprocess.PIPE, env=env)
    os.close(write)
    assert (done.returncode, done.stderr) == (141, b"")


def parse(*argv, **options):
    parser = argparse.ArgumentParser()
    inputs.add_input_arguments(parser, **options)
    return parser.parse_args([str(word) for word in argv])


def test_every_option_reaches_the_reader(tmp_path, device):
    main, rest = tmp_path / "main.npz", tmp_path / "rest.npz"
    np.savez(main, a=[[0.25, 0.75]], b=[[1.0, 2.0]])
    np.savez(rest, c=[1], d=[7, 3], e=["cat", "dog"])
    files = ["--labels", rest, "--counts", rest, "--class-names", rest]
    keys = ["--logits-key=a", "--labels-key=c", "--counts-key=d", "--names-key=e"]
    found = load_outputs(parse(main, *files, *keys, "--probs", "--device", device))
    assert (found.logits.tolist(), found.inputs, found.labels.tolist()) == ([[0.25, 0.75]], "probs", [1])
    assert (found.class_counts.tolist(), found.class_names) == ([7, 3], ("cat", "dog"))
    assert found.logits.device.type == found.labels.device.type == device.type


def test_a_command_without_labels_or_counts(tmp_path):
    np.savez(tmp_path / "a.npz", logits=[[1.0, 2.0]], counts=[1, 2, 3])
    found = load_outputs(parse(tmp_path / "a.npz", labels=False, counts=False), need_labels=False)
    assert found.labels is found.class_counts is None


def test_options_that_describe_a_missing_file_are_refused():
    inputs.refuse_options_without_file(parse(without_file="a sample"))
    with pytest.raises(ValueError, match="--labels-key describes FILE"):
        inputs.refuse_options_without_file(parse("--labels-key", "0", without_file="a sample"))


@pytest.mark.parametrize(
    ("cuda", "mps", "best", "for_models"), [(1, 1, "cuda", "cuda"), (0, 1, "cpu", "mps"), (0, 0, "cpu", "cpu")]
)
def test_only_a_model_runs_on_mps_by_default(monkeypatch, cuda, mps, best, for_models):
    monkeypatch.setattr("tacp_torch.data.inference.best_device", best_device)  # which the other tests have pinned
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert inputs.device_of(parse("a.npz")) == torch.device(best)
    parser = argparse.ArgumentParser()
    logits.add_arguments(parser)
    assert inputs.device_of(parser.parse_args(["folder", ".", "--model=m", "-o=a.npz"])) == torch.device(for_models)
