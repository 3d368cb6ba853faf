"""The script that rebuilds SimpleQuestions' logits, with a tiny random encoder and made-up questions."""

import numpy as np
import pytest
import refit_gain
import torch

transformers = pytest.importorskip("transformers")
rebuild = pytest.importorskip("rebuild_simplequestions")


@pytest.fixture
def encoder(tmp_path):
    folder, words = tmp_path / "encoder", ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "who", "where", "is", "it"]
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    transformers.BertModel(transformers.BertConfig(vocab_size=len(words), **sizes)).save_pretrained(folder)
    (folder / "vocab.txt").write_text("\n".join(words))
    return str(folder)


def write(path, pairs):
    path.write_text("".join(f"m/1\twww.freebase.com/{relation}\tm/2\t{question}\n" for relation, question in pairs))


def test_it_writes_the_held_out_rows_in_order_with_the_training_counts(encoder, tmp_path):
    write(tmp_path / rebuild.TRAINING_FILE, 3 * [("place", "where is it")] + 2 * [("person", "who")])
    write(tmp_path / rebuild.HELD_OUT_FILE, [("place", "where is it"), ("time", "when"), ("person", "who")])
    files = ["--out", str(tmp_path / "new/logits.npz"), "--features", str(tmp_path / "features.npz")]
    rebuild.main([str(tmp_path), "--encoder", encoder, *files])
    stored = refit_gain.load(tmp_path / "features.npz")
    assert (stored.counts.tolist(), stored.layer(stored.features).argmax(1).tolist()) == ([2, 3], [1, 0])
    with np.load(tmp_path / "new/logits.npz") as arrays:
        assert arrays["class_names"].tolist() == ["person", "place"]
        assert arrays["class_counts"].tolist() == [2, 3]
        assert arrays["labels"].tolist() == [1, -1, 0]
        assert arrays["logits"].argmax(1)[[0, 2]].tolist() == [1, 0]


def test_a_questions_embedding_does_not_depend_on_its_batch(encoder):
    questions = ["where is it", "who", "who is"]
    alone = torch.cat([rebuild.embed([question], encoder) for question in questions])
    torch.testing.assert_close(rebuild.embed(questions, encoder), alone)
