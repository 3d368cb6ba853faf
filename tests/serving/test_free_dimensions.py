"""`dynamic_shapes` and `probabilities`: graphs that are served at other lengths than the example's."""

import math

import onnxruntime
import openvino
import pytest
import torch
import transformers
from methods import COUNTS, simulate
from torch import nn
from torch.export import Dim

import tacp_torch as tacp
from tacp_torch.cli import main
from tacp_torch.export.dimensions import bound, free_dimensions
from tacp_torch.files import group_number

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
TINY = {"vocab_size": 30, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}


def runtimes(path):
    """For onnxruntime and OpenVINO, a function from tensors to tensors, both by name."""
    session = onnxruntime.InferenceSession(path)
    names = [entry.name for entry in session.get_outputs()]
    openvino.save_model(openvino.convert_model(path), path.with_suffix(".xml"))
    graph = openvino.Core().compile_model(path.with_suffix(".xml"), "CPU", {"INFERENCE_PRECISION_HINT": "f32"})

    def by_name(run):
        def call(inputs):
            arrays = run({name: tensor.numpy() for name, tensor in inputs.items()})
            return {name: torch.tensor(arrays[place]) for place, name in enumerate(names)}

        return call

    return by_name(lambda feed: session.run(None, feed)), by_name(graph)


def texts(rows, length):
    mask = torch.arange(length) < torch.randint(1, length + 1, (rows, 1))
    ids, types = torch.randint(1, 30, (rows, length)), torch.randint(2, (rows, length))
    return transformers.BatchEncoding({"input_ids": ids * mask, "token_type_ids": types, "attention_mask": mask.long()})


def lac():
    return tacp.ConformalPredictor(tacp.LAC()).calibrate(*simulate(300)[:2])


@torch.no_grad()
def test_a_transformer_is_served_at_other_lengths_in_both_runtimes(tmp_path):
    torch.manual_seed(0)
    config = transformers.BertConfig(**TINY, num_labels=8, max_position_embeddings=24, initializer_range=0.5)
    model, path = transformers.BertForSequenceClassification(config).eval(), tmp_path / "served.onnx"
    logits = model(**texts(300, 9)).logits
    predictor = tacp.ConformalPredictor(tacp.LAC(temperature=1.7)).calibrate(
        logits, logits.softmax(-1).multinomial(1)[:, 0]
    )
    example = texts(1, 6)
    example["attention_mask"].fill_(1)  # a model may skip a mask that hides nothing
    shapes = {name: {0: Dim("rows"), 1: Dim("length")} for name in example}
    inputs = tacp.export_onnx(predictor, path, model=model, example=example, dynamic_shapes=shapes, probabilities=True)
    assert inputs == dict.fromkeys(example, "int64 [rows, length]")

    for run in runtimes(path):
        for batch in (texts(40, 3), texts(7, 24)):
            found = run(batch)
            assert list(found) == ["sets", "logits", "probabilities"]
            torch.testing.assert_close(found["logits"], model(**batch).logits, atol=0.05, rtol=0)  # float16 weights
            torch.testing.assert_close(found["probabilities"], (found["logits"] / 1.7).softmax(-1))
            assert torch.equal(found["sets"], predictor(found["logits"]))


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding.from_pretrained(simulate(30)[0].half().float())

    def forward(self, ids, mask):
        return {"logits": self.embed(ids) * mask[..., None]}


def test_each_token_gets_a_set_a_draw_and_the_gates_answer(tmp_path):
    torch.manual_seed(0)
    (logits, labels, u), model, path = simulate(900), Tagger(), tmp_path / "served.onnx"
    predictor = tacp.ConformalPredictor(tacp.APS())
    predictor.calibrate(logits, labels, weights=0.5 + u.double(), groups=torch.arange(900) % 2)
    gate = tacp.AutoAccept(error=0.4).calibrate(logits, labels)
    example = (torch.randint(30, (4, 1)), torch.ones(4, 1))
    shapes = {"ids": {1: "length"}, "mask": (None, Dim.DYNAMIC)}
    options = {"dynamic_shapes": shapes, "gate": gate, "probabilities": True}
    inputs = tacp.export_onnx(predictor, path, model=model, example=example, **options)
    assert (inputs["input_1"], inputs["u"]) == ("float32 [batch, length]", "float32 [batch, length]")

    for run in runtimes(path):
        for length in (1, 13):
            ids, mask = torch.randint(30, (5, length)), torch.ones(5, length)
            given = {"u": torch.rand(5, length), "weights": torch.rand(5).double(), "groups": torch.arange(5) % 2}
            found, logits = run({"input_0": ids, "input_1": mask, **given}), model(ids, mask)["logits"]
            assert list(found) == ["sets", "logits", "probabilities", "accepted"]
            assert torch.equal(found["sets"], predictor(logits, **given))
            assert torch.equal(found["accepted"], gate(logits))
            torch.testing.assert_close(found["probabilities"], logits.softmax(-1))


def test_logits_alone_get_a_free_length_and_a_margin_for_float16(tmp_path):
    predictor, path, logits = lac(), tmp_path / "sets.onnx", simulate(120, seed=1)[0]
    options = {"dynamic_shapes": ({1: Dim.AUTO, 2: Dim.AUTO},), "precision": "float16", "probabilities": True}
    with pytest.warns(tacp.ConformalWarning, match="fixes dimension 2 of `logits` at 8"):
        inputs = tacp.export_onnx(predictor, path, example=logits.view(30, 4, 8), **options)
    assert inputs == {"logits": "float32 [batch, logits_dim_1, 8]"}
    logits = logits.view(6, 20, 8)
    for run in runtimes(path):
        found, expected = run({"logits": logits.half().float()})["sets"], predictor(logits)
        assert not (expected & ~found).any()
        assert found.sum() < 1.1 * expected.sum()


class Pooled(nn.Module):
    def __init__(self, pool):
        super().__init__()
        self.pool = pool

    def forward(self, x):
        return self.pool(x)


@pytest.mark.parametrize(
    ("pool", "message"),
    [
        (
            lambda x: sum(x[:, place] for place in range(x.shape[1])),
            "dimension 1 of `input` to be free, but the model fixes it at 5",
        ),
        (lambda x: x.sum(1) if x.shape[1] <= 100 else x.mean(1), r"not for `input` \[3, 101, 8\]"),
        (lambda x: torch.stack([x[row].sum(0) for row in range(x.shape[0])]), "fixes the batch size"),
    ],
)
def test_a_model_that_depends_on_the_size_is_refused_and_the_file_is_kept(pool, message, tmp_path):
    path, example = tmp_path / "served.onnx", simulate(20)[0].view(4, 5, 8)
    path.write_bytes(b"the last good one")
    with pytest.raises(ValueError, match=message):
        tacp.export_onnx(lac(), path, model=Pooled(pool), example=example, dynamic_shapes={"x": {1: Dim("length")}})
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"the last good one"]


class Packed(nn.Module):
    def forward(self, *tensors, **named):
        raise NotImplementedError


def read(shapes, model, by_keyword=True):
    inputs = {"mask": torch.ones(2, 9), "ids": torch.ones(2, 6)}
    free = free_dimensions(shapes, inputs, bound(model, list(inputs), by_keyword))
    return [(dim.input, dim.axis, dim.name, dim.example, dim.least, dim.most) for dim in free]


def test_entries_find_their_inputs_as_in_torch():
    ids = [("ids", 1, "n", 6, 1, math.inf)]
    assert read(({1: "n"}, None), Tagger()) == ids, "a tuple is in the order of `forward`"
    assert read({"ids": [Dim.STATIC, Dim("n")], "mask": (2, 9)}, Tagger()) == ids
    assert read({"mask": {-1: "n"}}, Tagger(), by_keyword=False) == ids, "the second argument is called `mask`"
    for shapes in ({"named": {"ids": {1: "n"}}}, {"ids": {1: "n"}}):
        assert read(shapes, Packed()) == ids
    for shapes in ({"tensors": (None, {1: "n"})}, ((None, {1: "n"}),), [None, {1: "n"}]):
        assert read(shapes, Packed(), by_keyword=False) == ids
    assert read({"mask": {1: 2 * Dim("n", min=3, max=7) + 1}}, Tagger()) == [("mask", 1, "2*n + 1", 4, 3, 7)]
    assert read({"mask": {1: Dim.DYNAMIC(max=20)}}, Tagger()) == [("mask", 1, None, 9, 1, 20)]


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ("length", "must be a dict or a tuple"),
        ({"idz": {1: "n"}}, "names 'idz'"),
        ({1: "n"}, "an entry for each input"),
        (({1: "n"},), "has 1 entries"),
        ({"ids": {2: "n"}}, r"whose shape is \[2, 6\]"),
        ({"ids": {1: 7}}, "whose size is 6"),
        ({"ids": {1: Dim("n", max=5)}}, "does not admit"),
        ({"ids": {1: "n"}, "mask": {1: "n"}}, "their sizes differ"),
        ({"ids": {1: "batch"}}, "as it does the rows"),
    ],
)
def test_mistakes_are_named(shapes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(shapes, Tagger())


def test_the_command_adds_probabilities_with_the_scaling_and_each_groups_temperature(tmp_path, capsys):
    (logits, labels, _), places = simulate(900), torch.arange(900) % 6
    logits, groups = logits * (1 + 2 * places[:, None]), torch.tensor([group_number(name) for name in "abcdef"])[places]
    predictor = tacp.ConformalPredictor(tacp.LAC(temperature=None), scaling=tacp.ClassScaling(COUNTS, rows=200))
    predictor.calibrate(logits, labels, groups=groups).save(tmp_path / "p.tacp")
    assert len(predictor.tuned["temperature"].unique()) > 2
    assert main(["export", str(tmp_path / "p.tacp"), "-o", str(tmp_path / "sets.onnx"), "--probabilities"]) == 0
    assert "Output probabilities, float32 [batch, 8]" in capsys.readouterr().out
    logits[::5, 5] = -math.inf
    for run in runtimes(tmp_path / "sets.onnx"):
        found = run({"logits": logits, "groups": groups})["probabilities"]
        torch.testing.assert_close(found, predictor.probabilities(logits, groups=groups), atol=1e-4, rtol=0)
