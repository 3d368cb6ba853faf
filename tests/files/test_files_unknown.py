"""Labels that are no class: padding, and classes that the model lacks."""

import argparse
import json
import shlex

import numpy as np
import pytest
from files_kit import FILES, ORDER, WORDS, P, Shell, Y, Z, advised, frame, save

from tacp_torch.cli.inputs import add_input_arguments, reading_flags
from tacp_torch.cli.work.reading import load_outputs, report_reading
from tacp_torch.files import read_outputs

ODD = ORDER < 30


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    return Shell(tmp_path, monkeypatch, capsys)


@pytest.mark.parametrize("share", [30, 90])
def test_padding_is_left_out_and_counted(shell, share):
    pad = share > ORDER
    np.savez("a.npz", predictions=np.where(pad[:, None], np.nan, Z), label_ids=np.where(pad, -100, Y))
    save(frame(label=np.where(pad, "-100", WORDS)), "names.csv")
    save(frame(P).set_axis([f"prob_{k}" for k in (1, 2, 3, 4)], axis=1).assign(y=np.where(pad, -100.0, Y + 1)))
    for file in ("a.npz", "names.csv", "a.csv"):
        shell.calibrates(file, P[~pad], Y[~pad], warning=f"Left out {share} of 120 rows")


def test_padding_takes_its_identifiers_weights_and_groups_along(shell):
    save(frame(file=FILES, w=ORDER, g=ORDER % 3, label=np.where(ODD, -100, Y)))
    with pytest.warns(UserWarning, match="30 of 120"):
        found = read_outputs("a.csv", weights_key="w", groups_key="g")
    assert found.ids == tuple(np.array(FILES)[~ODD])
    assert (found.weights.tolist(), found.groups.tolist()) == (ORDER[~ODD].tolist(), (ORDER[~ODD] % 3).tolist())


def test_padding_does_not_hide_a_stray_column(shell):
    table = frame(label=np.where(ODD, -100, Y))
    table.insert(1, "wert", Z[ORDER, 3])
    assert "'wert'" in shell.refuses(save(table))


def test_every_row_still_gets_a_set(shell):
    shell.calibrates(save(frame(label=Y)))
    expected = json.loads(shell.run("predict p a.csv --format json").out)["sets"]
    out, err = shell.run(f"predict p {save(frame(label=np.where(ODD, -100, Y)))} --format json")
    assert json.loads(out)["sets"] == expected
    assert "30 rows" in err


def parsed(line):
    parser = argparse.ArgumentParser()
    add_input_arguments(parser)
    return parser.parse_args([*shlex.split(line), "--device", "cpu"])


@pytest.mark.filterwarnings("ignore:.*names no class")
@pytest.mark.parametrize(
    ("labels", "other", "index"), [(Y, -1, -1), (Y, 4, 4), (Y * 1.0, 99, 99), (WORDS, "yak", -1), (WORDS, "-1", -1)]
)
def test_the_error_advises_the_flag_that_lets_the_label_through(shell, labels, other, index):
    (flag,) = advised(shell.refuses(save(frame(label=np.where(ODD, other, labels)))), "--unknown-index")
    args = parsed(f"a.csv {flag}")
    found = load_outputs(args)
    assert (found.logits.tolist(), found.labels.tolist()) == (Z.tolist(), np.where(ODD, index, Y).tolist())
    report_reading(args, found)
    assert "30 rows of unknown classes" in shell.capsys.readouterr().err
    assert parsed(shlex.join(["a.csv", *reading_flags(args, with_target=False)])).unknown_index == index


@pytest.mark.parametrize("pattern", ["{}", "logit_{}", "resnet_{}"])
def test_unknown_names_are_counted_aloud(shell, pattern):
    save(frame(Z, pattern, label=np.where(ODD, "yak", np.char.upper(WORDS))))
    with pytest.warns(UserWarning, match="30 of 120 rows.*'yak'"):
        assert read_outputs("a.csv", unknown_index=7).labels.tolist() == np.where(ODD, 7, Y).tolist()


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (WORDS, {"unknown_index": -1}, "--class-names"),
        (np.where(ODD, 4, Y), {"unknown_index": -1}, "is 4"),
        (Y, {"unknown_index": 3}, "stands for one of the classes"),
        (np.where(ODD, 0, Y + 1), {"unknown_index": 0, "first_label": 1}, "stands for one of the classes"),
        (np.full(120, -100), {}, "No label is a class"),
    ],
)
def test_it_hides_no_other_fault(shell, labels, options, message):
    np.savez("a.npz", logits=Z, labels=labels)
    with pytest.raises(ValueError, match=message):
        read_outputs("a.npz", **options)


def test_an_empty_label_is_not_an_unknown_class(shell):
    with pytest.raises(ValueError, match="is empty"):
        read_outputs(save(frame(label=np.where(ODD, "", WORDS))), unknown_index=-1)


@pytest.mark.filterwarnings("error")
def test_real_unknown_rows_pass_through(data_dir):
    found = read_outputs(data_dir / "simplequestions.npz", unknown_index=-1)
    with np.load(data_dir / "simplequestions.npz") as stored:
        assert found.labels.tolist() == stored["labels"].tolist()
    assert int((found.labels == -1).sum()) == 202
