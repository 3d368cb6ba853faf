"""Rebuild simplequestions.npz: the logits of a linear layer on sentence embeddings, on a naturally deep tail.

    python benchmarks/rebuild_simplequestions.py SimpleQuestions_v2    # needs transformers

SimpleQuestions v2 (Bordes et al., 2015, arXiv 1506.02075; CC BY 3.0) labels each question with a Freebase relation.
The layer is trained on its test file and run on its validation file. A relation that training never saw has the
label −1.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import tqdm
from transformers import AutoModel, AutoTokenizer

TRAINING_FILE, HELD_OUT_FILE = "annotated_fb_data_test.txt", "annotated_fb_data_valid.txt"
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
EMBEDDING_LENGTH = 8  # at a length of 1, the layer would need many more steps to become confident
EPOCHS, BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY = 40, 512, 3e-3, 0.05


def read_questions(path: Path) -> tuple[list[str], list[str]]:
    """The questions and their relations, which are the fourth and second of each line's fields."""
    rows = [line.split("\t") for line in path.read_text(encoding="utf-8-sig").split("\n") if line.strip()]
    if not rows or any(len(row) != 4 for row in rows):
        raise SystemExit(f"Each line of {path} needs four fields between tabs. Use the file as published.")
    return [row[3] for row in rows], [row[1].removeprefix("www.freebase.com/") for row in rows]


@torch.no_grad()
def embed(questions: list[str], encoder: str) -> Tensor:
    """`[N, D]`: the mean of each question's token embeddings, scaled to `EMBEDDING_LENGTH`."""
    tokenizer, model = AutoTokenizer.from_pretrained(encoder), AutoModel.from_pretrained(encoder).eval()
    by_length = torch.tensor([len(tokens) for tokens in tokenizer(questions).input_ids]).argsort(stable=True)
    embeddings = torch.empty(len(questions), model.config.hidden_size)
    for rows in tqdm(by_length.split(128), "Embedding", disable=None):  # equal lengths need no padding
        batch = tokenizer([questions[row] for row in rows], padding=True, truncation=True, return_tensors="pt")
        embeddings[rows] = (model(**batch).last_hidden_state * batch.attention_mask[..., None]).sum(1)
    return EMBEDDING_LENGTH * F.normalize(embeddings)


def train(embeddings: Tensor, labels: Tensor, classes: int) -> nn.Linear:
    torch.manual_seed(0)
    layer = nn.Linear(embeddings.shape[1], classes)
    optimizer = torch.optim.AdamW(layer.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY)
    for _ in tqdm(range(EPOCHS), "Training", disable=None):
        for rows in torch.randperm(len(labels)).split(BATCH_SIZE):
            optimizer.zero_grad()
            F.cross_entropy(layer(embeddings[rows]), labels[rows]).backward()
            optimizer.step()
    return layer.requires_grad_(False)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help=f"the folder that holds {TRAINING_FILE} and {HELD_OUT_FILE}")
    parser.add_argument("--out", type=Path, default=Path("simplequestions.npz"), help="default: %(default)s")
    parser.add_argument("--encoder", default=ENCODER, help="a name on Hugging Face, or a folder (default: %(default)s)")
    parser.add_argument("--features", type=Path, help="also write the layer and its inputs, for refit_gain.py")
    args = parser.parse_args(argv)
    for name in (TRAINING_FILE, HELD_OUT_FILE):
        if not (args.folder / name).is_file():
            parser.error(f"{args.folder} has no {name}. Give the folder into which you unpacked SimpleQuestions v2.")
    args.out.parent.mkdir(parents=True, exist_ok=True)

    train_questions, train_relations = read_questions(args.folder / TRAINING_FILE)
    questions, relations = read_questions(args.folder / HELD_OUT_FILE)
    names, train_labels, counts = np.unique(train_relations, return_inverse=True, return_counts=True)
    classes = {name: index for index, name in enumerate(names)}
    labels = np.array([classes.get(relation, -1) for relation in relations])

    train_features, features = embed(train_questions, args.encoder), embed(questions, args.encoder)
    layer = train(train_features, torch.from_numpy(train_labels), len(names))
    logits = layer(features).half().numpy()
    with args.out.open("wb") as file:
        np.savez(file, logits=logits, labels=labels, class_counts=counts, class_names=names)
    if args.features is not None:
        descriptions = embed([name.replace("/", " ").replace("_", " ") for name in names], args.encoder)
        tensors = {"train_features": train_features, "features": features, "descriptions": descriptions}
        arrays = {name: tensor.numpy() for name, tensor in (tensors | layer.state_dict()).items()}
        args.features.parent.mkdir(parents=True, exist_ok=True)
        np.savez(args.features, **arrays, train_labels=train_labels, labels=labels, class_names=names)
    known = labels >= 0
    accuracy = (logits.argmax(1) == labels)[known].mean()
    print(f"Wrote {args.out}: {len(labels):,} rows and {len(names):,} classes.")
    print(f"{(~known).sum()} rows are of unknown classes. Top-1 is {accuracy:.1%} on the rest.")


if __name__ == "__main__":
    main()
