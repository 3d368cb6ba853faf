import json
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tacp_torch.files import read_outputs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = [[0.5, -1.25, 2.5], [3.5, 0.25, -np.inf], [1.5, 1.125, -0.75], [0.1, 4.5, 1e-07]]
Y = [2, 0, 0, 1]
N = [30, 1500, 4]
NAMES = ("cat", "café", "lion, sea")
WORDS = [NAMES[y] for y in Y]
FRAME = pd.DataFrame(X).add_prefix("logit_").assign(label=Y)
CSV = FRAME.to_csv(index=False, lineterminator="\n")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", logits=X, labels=Y, class_names=NAMES)


def write(content, name="a.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


TABLES = {
    "plain": CSV,
    "index": FRAME.to_csv(),
    "index saved twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "file names": FRAME.assign(path=list("abcd")).to_csv(index=False),
    "dates": FRAME.assign(taken="15.03.2024").to_csv(index=False),
    "shuffled columns": FRAME.iloc[:, [3, 2, 0, 1]].to_csv(index=False),
    "decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(decimal=","),
    "tabs": FRAME.to_csv(sep="\t"),
    "R": FRAME.to_csv(sep=" ", index_label=False, quoting=2),
    "title and blank rows": "Run 3,,,\n,,,\n" + CSV + ",,,\n\n",
    "separator hint": "sep=;\n" + CSV.replace(",", ";"),
    "trailing separators": CSV.replace("\n", ",\r\n"),
    "old Mac": CSV.replace("\n", "\r"),
    "upper case": CSV.upper(),
    **{code: CSV.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_of_logits_and_labels(form):
    found = read_outputs(write(TABLES[form]))
    assert (found.logits.tolist(), found.labels.tolist(), found.class_names) == (X, Y, None)


@pytest.mark.parametrize("options", [{}, {"delimiter": ","}, {"header": "saved by NumPy\nlast week"}])
def test_savetxt(options):
    for name, array in (("x.txt", X), ("y.txt", Y), ("n.txt", N)):
        np.savetxt(name, array, **options)
    found = read_outputs("x.txt", labels="y.txt", counts="n.txt")
    assert (found.logits.tolist(), found.labels.tolist(), found.class_counts.tolist()) == (X, Y, N)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("header", [True, False])
def test_the_default_names_of_pandas(index, header):
    pd.DataFrame(X).to_csv("x.csv", index=index, header=header)
    found = read_outputs("x.csv", need_labels=False)
    assert (found.logits.tolist(), found.class_names) == (X, None)


def test_an_unnamed_series_warns_of_its_header():
    with pytest.warns(UserWarning, match="pandas header"):
        assert read_outputs("a.npz", labels=write(pd.Series(Y).to_csv(index=False))).labels.tolist() == Y


@pytest.mark.parametrize(("prefix", "inputs"), [("", "logits"), ("prob_", "probs")])
def test_headings_name_the_classes(prefix, inputs):
    frame = pd.DataFrame(X, columns=NAMES).add_prefix(prefix).assign(label=WORDS)
    found = read_outputs(write(frame.to_csv(index=False)))
    assert (found.logits.tolist(), found.labels.tolist()) == (X, Y)
    assert (found.class_names, found.inputs) == (NAMES, inputs)
    with pytest.raises(ValueError, match="order the classes differently"):
        read_outputs("a.csv", class_names=write("\n".join(NAMES[::-1]), "names.txt"))


def test_a_column_by_position():
    found = read_outputs(write(FRAME.to_csv(index=False, header=False)), labels_key="-1")
    assert (found.logits.tolist(), found.labels.tolist()) == (X, Y)


def test_columns_left_out_are_named():
    with pytest.warns(UserWarning, match="Left out.*'loss'"):
        assert read_outputs(write(FRAME.assign(loss=0.5).to_csv())).logits.tolist() == X


@pytest.mark.parametrize(
    "text",
    [
        "2,0,0,1",
        "label,\n2,0\n0,1\n0,2\n1,3\n",
        pd.Series(Y).to_csv(),
        pd.Series(WORDS, name="target").to_csv(index=False),
        unicodedata.normalize("NFD", pd.Series(WORDS, name="label").to_csv().upper()).replace(" ", "\u00a0"),
    ],
)
def test_label_files(text):
    assert read_outputs("a.npz", labels=write(text)).labels.tolist() == Y


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("n.csv", "30,1500,4"),
        ("n.csv", pd.Series(np.repeat(range(3), N), name="label").value_counts().to_csv()),
        ("n.csv", pd.Series(np.repeat(NAMES, N), name="species").value_counts().to_csv()),
        ("n.csv", "class,count\n1.0,1500\n0.0,30\n2.0,4\n"),
        ("n.json", json.dumps(N)),
        ("n.json", json.dumps({"1": 1500, "0": 30, "2": 4})),
    ],
)
def test_count_files(name, text):
    assert read_outputs("a.npz", counts=write(text, name)).class_counts.tolist() == N


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("k.txt", "\r\n".join(NAMES)),
        ("k.csv", pd.Series(NAMES, name="name")[::-1].to_csv()),
        ("k.json", json.dumps({name: NAMES.index(name) for name in sorted(NAMES)})),
        ("k.json", json.dumps({"id2label": dict(enumerate(NAMES)), "architectures": ["ViT"]})),
    ],
)
def test_name_files(name, text):
    np.save("x.npy", X)
    assert read_outputs("x.npy", class_names=write(text, name), need_labels=False).class_names == NAMES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("0.25", "#DIV/0!"), "line 3, column 'logit_1'.*#DIV/0!"),
        (CSV.replace("0.5,", ",", 1), "line 2, column 'logit_0'.*empty cell"),
        (CSV.replace("0.25", '"0,25"'), "one decimal mark"),
        (CSV.replace("logit_2", "logit_3"), "skip or repeat"),
        (f"```csv\n{CSV}```\n", "Markdown code fence"),
        (FRAME.assign(label=["a", "", "a", "a"]).to_csv(), "entry 2 is empty"),
        (CSV[:-4], "line 5: expected 4 cells but found 3"),
        (CSV.partition("\n")[0], "no rows"),
        (FRAME.to_csv(index=False, header=False), "--labels-key 3"),
        (FRAME.to_csv() + "Total,5.6,4.6,1.8,3\n", "line 6 is a summary"),
        (b"\x1f\x8b\x08\x00", "compressed"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_faulty_tables(content, message):
    with pytest.raises(ValueError, match=message):
        read_outputs(write(content))


@pytest.mark.parametrize(
    ("option", "content", "message"),
    [
        ("labels", "n/a\n0\n0\n1\n", "below 'n/a'"),
        ("labels", "id\n0\n1\n2\n3\n", "row identifiers"),
        ("labels", "a,b\n2,1\n0,1\n0,1\n1,1\n", "'a', 'b'; pick the labels with --labels-key"),
        ("counts", "30\n1.500\n4\n", "thousands separator"),
        ("counts", "class,count\n0,30\n0,1500\n2,4\n", "twice"),
        ("counts", "class,count\ncat,30\nCAT,1500\n", "twice"),
        ("class_names", "id,name\n0,cat\n1,\n2,dog\n", "empty name for class 1"),
    ],
)
def test_faulty_side_files(option, content, message):
    with pytest.raises(ValueError, match=message):
        read_outputs("a.npz", **{option: write(content)})


def test_labels_in_another_row_order_are_refused():
    with pytest.raises(ValueError, match="different orders"):
        read_outputs(write(FRAME.to_csv()), labels=write(FRAME.label[::-1].to_csv(), "y.csv"))
