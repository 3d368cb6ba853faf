"""Write tokens1000.npz: real, naturally long-tailed logits with the shape of the paper's largest pool.

    python benchmarks/rebuild_tokens.py tokens1000.npz

distilgpt2 predicts each next token of Python's reference text, in passages of 128 tokens. A random 110 passages give
the rows, each after its first 16 tokens. The others give the counts, and their 1,000 commonest tokens are the classes.
The text is that of the Python which runs this, and the manual's figures are for 3.11.7. Install transformers first.
"""

import argparse
from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from tacp_torch.data import save_logits

MODEL = "distilbert/distilgpt2"
LENGTH, CONTEXT, HELD_OUT, CLASSES, ROWS = 128, 16, 110, 1000, 8442


@torch.no_grad()
def rebuild(path: str) -> None:
    text = " ".join(" ".join(topics.values()).split())
    tokens = torch.tensor(AutoTokenizer.from_pretrained(MODEL)(text, verbose=False).input_ids)
    passages = tokens[: len(tokens) // LENGTH * LENGTH].view(-1, LENGTH)
    generator = torch.Generator().manual_seed(0)
    passages = passages[torch.randperm(len(passages), generator=generator)]
    held_out, counted = passages[:HELD_OUT], passages[HELD_OUT:]

    model = AutoModelForCausalLM.from_pretrained(MODEL).eval()
    counts, classes = counted.flatten().bincount(minlength=model.config.vocab_size).topk(CLASSES)
    features = torch.cat([model.transformer(batch).last_hidden_state for batch in held_out.split(10)])
    logits = (features[:, CONTEXT - 1 : -1].flatten(0, 1) @ model.lm_head.weight[classes].T).log_softmax(-1)

    rows, labels = (held_out[:, CONTEXT:].reshape(-1, 1) == classes).nonzero().T  # other tokens give no row
    kept = torch.randperm(len(rows), generator=generator)[:ROWS]
    logits, labels = logits[rows[kept]].half(), labels[kept]
    save_logits(path, logits, labels, counts)
    print(f"Wrote {path}: {len(labels):,} rows, top-1 {(logits.argmax(1) == labels).double().mean():.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", help="the .npz file to write")
    rebuild(parser.parse_args().output)
