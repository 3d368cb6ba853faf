"""Train a small text classifier on a deep tail, refit its last layer, and serve a set of answers for each question.

SimpleQuestions v2 (Bordes et al., 2015, arXiv 1506.02075; CC BY 3.0) labels each question with the Freebase relation
that answers it. This trains on its test file, where 380 of the 1,034 relations have a single question. Its validation
file is dealt into rows that choose the checkpoint and refit the layer, rows that calibrate, and rows that test. About
2% of those ask for a relation that training never saw, and count as misses. The sets cover 90% of all questions, and
70% of those in each band of frequency.

    python examples/train_text.py SimpleQuestions_v2 --out runs/text
"""

import argparse
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import lightning.pytorch as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, random_split

import tacp_torch as tacp

TRAINING_FILE, HELD_OUT_FILE = "annotated_fb_data_test.txt", "annotated_fb_data_valid.txt"
PREFIX = "www.freebase.com/"  # of every relation
UNKNOWN = -1  # the label of a relation that training never saw
QUESTIONS = ["Where was Ada Lovelace born?", "Who wrote Middlemarch?", "What kind of thing is a quasar?"]


def read_questions(path: Path) -> list[tuple[str, str]]:
    """Each question and its relation. A line holds a subject, a relation, an object and a question, between tabs."""
    pairs = []
    for number, line in enumerate(path.read_text(encoding="utf-8-sig").split("\n"), 1):
        fields = line.strip().split("\t")
        if len(fields) == 4 and fields[1].startswith(PREFIX):
            pairs.append((fields[3], fields[1].removeprefix(PREFIX)))
        elif line.strip():
            raise SystemExit(f"Line {number} of {path} needs four fields between tabs, with {PREFIX} in the second.")
    return pairs


def terms(question: str) -> list[str]:
    """Its words, and its pairs of neighbouring words."""
    words = re.findall(r"\w+", question.lower())
    return words + [" ".join(pair) for pair in pairwise(words)]


class SimpleQuestions(pl.LightningDataModule):
    """The vocabulary, the classes and their counts all come from the training file alone."""

    def __init__(self, folder: Path, *, batch_size: int = 256) -> None:
        super().__init__()
        self.batch_size = batch_size
        training, held_out = read_questions(folder / TRAINING_FILE), read_questions(folder / HELD_OUT_FILE)
        term_counts = Counter(term for question, _ in training for term in terms(question))
        repeated = [term for term, count in term_counts.items() if count > 1]
        self.vocabulary = {term: index for index, term in enumerate(repeated, 1)}  # 0 is padding

        relations = Counter(relation for _, relation in training)
        self.class_names = sorted(relations)
        self.class_counts = [relations[name] for name in self.class_names]
        self.train_set = self.dataset(training)
        parts = random_split(self.dataset(held_out), [0.2, 0.4, 0.4], torch.Generator().manual_seed(0))
        self.val_set, self.cal_set, self.test_set = parts

    def encode(self, questions: Sequence[str]) -> Tensor:
        """`[N, L]`: the numbers of each question's terms, with 0 for padding and for terms outside the vocabulary."""
        rows = [torch.tensor([self.vocabulary.get(term, 0) for term in terms(text)]).long() for text in questions]
        return nn.utils.rnn.pad_sequence(rows, batch_first=True)

    def dataset(self, pairs: list[tuple[str, str]]) -> TensorDataset:
        classes = {name: index for index, name in enumerate(self.class_names)}
        labels = torch.tensor([classes.get(relation, UNKNOWN) for _, relation in pairs])
        return TensorDataset(self.encode([question for question, _ in pairs]), labels)

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.train_set, self.batch_size, shuffle=True)

    def val_dataloader(self) -> list[DataLoader]:
        """The first shapes the model. The second only sets thresholds, which keeps the guarantee exact."""
        return [DataLoader(self.val_set, self.batch_size), DataLoader(self.cal_set, self.batch_size)]

    def test_dataloader(self) -> DataLoader:
        return DataLoader(self.test_set, self.batch_size)


class BagOfTerms(pl.LightningModule):
    """A linear layer on the sum of a question's term vectors. It knows nothing of the callback."""

    def __init__(self, num_terms: int, num_classes: int, *, width: int = 128, lr: float = 5e-3) -> None:
        super().__init__()
        self.save_hyperparameters()
        vectors = nn.EmbeddingBag(num_terms + 1, width, mode="sum", padding_idx=0)
        nn.init.normal_(vectors.weight, std=0.01)
        self.net = nn.Sequential(vectors, nn.Dropout(0.5), nn.Linear(width, num_classes))

    def forward(self, questions: Tensor) -> Tensor:
        return self.net(questions)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor], batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch[0])

    def test_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return self(batch[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.hparams["lr"])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help=f"the folder that holds {TRAINING_FILE} and {HELD_OUT_FILE}")
    parser.add_argument("--out", type=Path, default=Path("runs/text"), help="the folder for logs and checkpoints")
    parser.add_argument("--epochs", type=int, default=6)
    args = parser.parse_args(argv)
    for name in (TRAINING_FILE, HELD_OUT_FILE):
        if not (args.folder / name).is_file():
            parser.error(f"{args.folder} has no {name}. Give the folder into which you unpacked SimpleQuestions v2.")

    pl.seed_everything(0)
    data = SimpleQuestions(args.folder)
    predictor = tacp.for_long_tail(data.class_counts, alpha=0.1, floor=0.7, unknown_index=UNKNOWN)
    best = pl.callbacks.ModelCheckpoint(
        args.out / "checkpoints", "best", monitor="conformal/accuracy", mode="max", enable_version_counter=False
    )
    trainer = pl.Trainer(
        max_epochs=args.epochs,
        devices=1,
        logger=pl.loggers.CSVLogger(args.out),
        callbacks=[tacp.ConformalCallback(predictor, calibration_loader=1, class_names=data.class_names), best],
    )
    trainer.fit(BagOfTerms(len(data.vocabulary), len(data.class_names)), data)
    (before,) = trainer.test(datamodule=data, ckpt_path="best", verbose=False)

    model = BagOfTerms.load_from_checkpoint(best.best_model_path)
    held_out, _ = data.val_dataloader()  # and never the rows that calibrate
    model.net[-1] = tacp.refit_head(
        model, data.train_dataloader(), held_out, class_names=data.class_names, ignore_index=UNKNOWN
    )
    trainer.validate(model, data, verbose=False)  # which calibrates the predictor for the new layer
    (after,) = trainer.test(model, data, verbose=False)
    for name in ("accuracy", "coverage", "cov_worst_band", "avg_size"):
        key = f"conformal/test_{name}"
        print(f"Test {name}: {before[key]:.3f} as trained, {after[key]:.3f} refitted")

    path = args.out / "checkpoints/refitted.ckpt"
    trainer.save_checkpoint(path, weights_only=True)  # the model and its predictor
    serve(path, data)


def serve(path: Path, data: SimpleQuestions) -> None:
    """From the saved file alone. `data` lends its vocabulary, and its test rows to show that the sets are the same."""
    model, predictor = BagOfTerms.load_from_checkpoint(path, map_location="cpu").eval(), tacp.load(path)
    with torch.no_grad():
        sizes = torch.cat([predictor(model(questions)).sum(-1) for questions, _ in data.test_dataloader()])
        logits = model(data.encode(QUESTIONS))
    print(f"Served avg_size: {sizes.float().mean():.3f}. {predictor.guarantee}")
    answers = tacp.label_lists(predictor(logits), logits, class_names=predictor.class_names)
    for question, names in zip(QUESTIONS, answers, strict=True):
        print(f"{question} A set of {len(names)}: {', '.join(names[:3])}{', …' if len(names) > 3 else ''}")


if __name__ == "__main__":
    main()
