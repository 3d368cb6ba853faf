import io
import json
import pickle
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from tacp_torch.files import read_outputs

X = [[0.5, -1.25, 2.0], [3.0, 0.25, -np.inf], [1.5, 1.0, -0.75], [0.0, 4.5, 1.0]]
Y = [2, 0, 0, 1]
N = [1500, 30, 0]
NAMES = ("cat", "café", "sea lion")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_npz(options=None, **arrays):
    np.savez("a.npz", **arrays)
    return read_outputs("a.npz", **options or {})


def tensors():
    return {"logits": torch.tensor(X), "labels": torch.tensor(Y), "class_counts": torch.tensor(N)}


SAVERS = {
    "a.npz": lambda path: np.savez(path, **tensors(), class_names=NAMES),
    "packed.npz": lambda path: np.savez_compressed(path, **tensors(), class_names=NAMES),
    "a.pt": lambda path: torch.save({**tensors(), "class_names": NAMES}, path),
    "a.safetensors": lambda path: save_file(tensors(), path, {"class_names": json.dumps(NAMES)}),
}


@pytest.mark.parametrize("path", SAVERS)
def test_formats_are_told_by_content(path):
    SAVERS[path](path)
    found = read_outputs(Path(path).rename("download"))
    assert (found.logits.tolist(), found.labels.tolist(), found.class_counts.tolist()) == (X, Y, N)
    assert (found.inputs, found.class_names, found.labels.dtype) == ("logits", NAMES, torch.long)


@pytest.mark.parametrize("path", SAVERS)
def test_a_file_cut_anywhere_is_refused(path):
    SAVERS[path](path)
    data = Path(path).read_bytes()
    for size in [*range(12), *range(12, len(data), 97), len(data) - 1]:
        Path(path).write_bytes(data[:size])
        with pytest.raises(ValueError, match=path):
            read_outputs(path)


@pytest.mark.parametrize("dtype", ["<f2", ">f4", "<f8"])
def test_separate_files_keep_their_precision(dtype):
    np.save("x.npy", np.asfortranarray(X, dtype))
    np.save("y.npy", np.array(Y, float)[:, None])
    np.save("n.npy", np.array(N, np.uint16))
    found = read_outputs("x.npy", labels="y.npy", counts="n.npy")
    assert (found.logits.tolist(), found.labels.tolist(), found.class_counts.tolist()) == (X, Y, N)
    assert found.logits.element_size() == int(dtype[-1])


def test_a_pair_of_tensors_with_a_graph():
    torch.save((torch.tensor(X, dtype=torch.bfloat16, requires_grad=True), torch.tensor(Y)), "a.pt")
    found = read_outputs("a.pt", logits_key="0", labels_key="1")
    assert (found.logits.tolist(), found.labels.tolist(), found.logits.requires_grad) == (X, Y, False)


@pytest.mark.parametrize(
    ("logits", "labels", "inputs"),
    [("softmax", "targets", "probs"), ("probs", "y", "probs"), ("log_probs", "Y_true", "logits")],
)
def test_usual_keys(logits, labels, inputs):
    found = read_npz(**{logits: X, labels: Y, "cls_num_list": N})
    assert (found.inputs, found.labels.tolist(), found.class_counts.tolist()) == (inputs, Y, N)


def test_probs_picks_the_probabilities_where_there_are_both():
    arrays = {"logits": [[1.0, 2.0]], "probs": [[0.25, 0.75]], "y": [0]}
    assert read_npz(**arrays).logits.tolist() == arrays["logits"]
    assert read_npz({"probs": True}, **arrays).logits.tolist() == arrays["probs"]


def test_labels_can_be_optional():
    assert read_npz({"need_labels": False}, logits=X).labels is None
    with pytest.warns(UserWarning, match="without the labels"):
        assert read_npz({"need_labels": False}, logits=X, labels=[-1] * 4).labels is None


def test_labels_by_name():
    assert read_npz(logits=X, labels=[NAMES[y] for y in Y], classes=NAMES).labels.tolist() == Y
    assert read_npz(logits=X, labels=list("baaA"), classes=list("aAb")).labels.tolist() == [2, 0, 0, 1]
    assert read_npz(logits=X, labels=list("aaaa"), classes=list("bba")).labels.tolist() == [2] * 4


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": X, "b": Y}, "Found 'a', 'b'; pick the logits with --logits-key"),
        ({"logits": X, "b": Y}, "Found 'logits', 'b'; pick the labels with --labels-key"),
        ({"logits": X, "y": Y, "targets": Y}, "more than one candidate"),
        ({"logits": [0.5] * 4, "y": Y}, "binary model"),
        ({"logits": [X], "y": Y}, "reshape"),
        ({"logits": np.zeros((0, 3)), "y": []}, "empty"),
        ({"logits": [[0, 1], [np.nan, 1]], "y": [0, 1]}, "first in row 2"),
        ({"logits": X, "y": Y[1:]}, "3 labels for 4 rows"),
        ({"logits": X, "y": np.ones((4, 3))}, "row 1 marks 3"),
        ({"logits": X, "y": np.add(Y, 1)}, "Subtract 1"),
        ({"logits": X, "y": [0, 0.5, 1, 1]}, "entry 2 is 0.5"),
        ({"logits": X, "y": list("abab")}, "--class-names"),
        ({"logits": X, "y": list("abab"), "classes": list("aab")}, "share the name 'a'"),
        ({"logits": X, "y": Y, "counts": [5, 1]}, "2 counts for 3 classes"),
        ({"logits": X, "y": Y, "counts": [5, -1, 1]}, "entry 2 is -1"),
    ],
)
def test_errors_name_the_cause(arrays, message):
    with pytest.raises(ValueError, match=message):
        read_npz(**arrays)


@pytest.mark.parametrize(("path", "message"), [("gone.npz", "no file"), (".", "folder")])
def test_paths_that_are_no_files(path, message):
    with pytest.raises(OSError, match=message):
        read_outputs(path)


class LeavesAMark:
    def __reduce__(self):
        return Path.touch, (Path("mark"),)


@pytest.mark.parametrize(
    "save",
    [
        pickle.dump,
        torch.save,
        lambda value, file: np.save(file, np.array([value])),
        lambda value, file: np.savez(file, logits=np.array([value])),
    ],
)
def test_nothing_is_unpickled(save):
    with Path("a").open("wb") as file:
        save(LeavesAMark(), file)
    with pytest.raises(ValueError, match="could run code"):
        read_outputs("a")
    assert not Path("mark").exists()


def test_absurd_shapes_are_refused():
    shape, npy = (10**7, 10**7), io.BytesIO()
    np.lib.format.write_array_header_1_0(npy, {"descr": "<f4", "fortran_order": False, "shape": shape})
    Path("a.npy").write_bytes(npy.getvalue())
    with zipfile.ZipFile("a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("logits.npy", npy.getvalue())
    torch.save(torch.zeros(1).expand(shape), "a.pt")
    header = json.dumps({"logits": {"dtype": "F32", "shape": shape, "data_offsets": [0, 4]}}).encode()
    Path("a.safetensors").write_bytes(struct.pack("<Q", len(header)) + header + bytes(4))
    for path in ("a.npy", "a.npz", "a.pt", "a.safetensors"):
        with pytest.raises(ValueError, match=r"claims the shape|damaged.*(shape|TensorInvalidInfo)"):  # by version
            read_outputs(path)


@pytest.mark.parametrize(
    ("name", "key", "inputs"),
    [("cifar100lt_resnet32.npz", "logits", "logits"), ("cifar100_softmax_fp16.npz", "softmax", "probs")],
)
def test_real_files(request, monkeypatch, name, key, inputs):
    monkeypatch.undo()  # the folder may be given relative to where the tests started
    path = request.getfixturevalue("data_dir") / name
    found = read_outputs(path)
    with np.load(path) as expected:
        np.testing.assert_array_equal(found.logits, expected[key], strict=True)
        np.testing.assert_array_equal(found.labels, expected["labels"])
    assert found.inputs == inputs
