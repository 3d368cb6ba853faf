"""Run the paper's experiments on any logits, and write their tables, plots and settings.

    python benchmarks/experiments.py                                   # all of them, on the embedded logits
    python benchmarks/experiments.py imagenet.npz --preset imagenet-lt --only exp2 exp4 --out results/imagenet

Each pool (the whole file, or a long-tailed subset) gets a folder in --out, with a .md, .tex, .csv and picture for
each experiment, and settings.json. For a pool with the size of one of the paper's, the tables show
the paper's figures too.
"""

import argparse
import hashlib
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from paper.reported import reported
from paper.study import PRESETS, Plan, Study
from paper.suite import EXPERIMENTS, Outcome

from tacp_torch.cli import USER_ERRORS, terminal
from tacp_torch.cli.compare import add_data_arguments
from tacp_torch.cli.options import COUNT, ETA, SEED, bounded
from tacp_torch.cli.work.reading import load_data
from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.latex import label_for
from tacp_torch.comparison.methods import SCORES
from tacp_torch.comparison.names import chosen
from tacp_torch.comparison.tables import csv_text, printable
from tacp_torch.data import mu_subset, rho_subset
from tacp_torch.files import ModelOutputs
from tacp_torch.plots import figure_format, save_figure
from tacp_torch.support.atomic import atomic_write


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        raise ValueError(f"{message}. See --help.")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = Parser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False)
    add_data_arguments(parser)
    add = parser.add_argument_group("experiments").add_argument
    add("--only", nargs="+", choices=list(EXPERIMENTS), metavar="NAME", help=f"{', '.join(EXPERIMENTS)} (default: all)")
    add("--out", type=Path, default=Path("results"), metavar="FOLDER", help="(default: results)")
    add("--pictures", choices=("png", "pdf", "svg", "none"), default="png", help="their format (default: png)")
    add("--trials", type=COUNT, default=100, help="the number of random half splits (default: 100)")
    add("--seed", type=SEED, default=0, help="for subsets, splits and draws (default: 0)")
    add("--tuning", choices=("holdout", "reuse", "both"), default="both", help="(default: both)")
    add("--no-hindsight", action="store_true", help="skip the search of the whole grid, which takes most of the time")

    add = parser.add_argument_group("the paper's settings").add_argument
    add("--preset", choices=list(PRESETS), default="default", help="sets --k-reg, --max-k-r and the subsets")
    add("--mu", nargs="+", type=bounded(float, lambda v: v >= 1, "a ratio from 1 up"), help="CIFAR100-LT subsets")
    add("--rho", nargs="+", type=bounded(float, lambda v: v >= 0, "a power from 0 up"), help="ImageNet-LT subsets")
    add("--whole", action="store_true", help="use all of FILE, not the preset's subsets")
    add("--k-reg", type=SEED, help="RAPS's free ranks (default: the preset's, else 5)")
    add("--max-k-r", type=COUNT, help="tune k_r from 1 to this (default: the preset's, else 15)")
    add("--scores", nargs="+", metavar="NAME", help=f"{', '.join(SCORES)} (default: the paper's for each experiment)")
    percent = bounded(int, lambda v: 0 < v < 100, "a whole percentage from 1 to 99")
    add("--coverages", nargs="+", type=percent, default=range(80, 100), metavar="PERCENT", help="(default: 80 to 99)")
    add("--etas", nargs="+", type=ETA, default=[step / 10 for step in range(1, 7)], help="(default: 0.1 to 0.6)")

    add = parser.add_argument_group("settings that the paper does not state").add_argument
    share = bounded(float, lambda v: 0 < v <= 1, "a share above 0 and up to 1")
    add("--relax", type=share, default=0.1, help="for RC3P's variant I (default: 0.1)")
    lam = bounded(float, lambda v: v >= 0, "a number from 0 up")
    add("--fixed-lam", type=lam, help="for eta-fixed (default: the middle of each score's grid)")
    add("--fixed-k-r", type=COUNT, default=5, help="for eta-fixed (default: 5)")
    return parser.parse_args(argv)


def plan_of(args: argparse.Namespace) -> Plan:
    preset = PRESETS[args.preset]
    return Plan(
        k_reg=preset.k_reg if args.k_reg is None else args.k_reg,
        k_r=list(range(1, 1 + (args.max_k_r or preset.max_k_r))),
        scores=args.scores and chosen("score", args.scores),
        tunings=("holdout", "reuse") if args.tuning == "both" else (args.tuning,),
        hindsight=not args.no_hindsight,
        relax=args.relax,
        coverages=sorted(set(args.coverages)),
        etas=sorted(set(args.etas)),
        fixed_lam=args.fixed_lam,
        fixed_k_r=args.fixed_k_r,
    )


def pools_of(args: argparse.Namespace, data: ModelOutputs) -> dict[str, ModelOutputs]:
    """The rows to run on, by folder name. A preset's subset that FILE cannot fill is skipped, with a warning."""
    asked = bool(args.mu or args.rho)
    source: Any = args if asked or args.whole else PRESETS[args.preset]
    wanted = [("mu", mu_subset, mu) for mu in source.mu or ()] + [("rho", rho_subset, rho) for rho in source.rho or ()]
    pools = {"whole": data} if args.whole or not wanted else {}
    for kind, subset, value in wanted:
        if data.labels is None or data.class_counts is None:
            raise ValueError("Subsets order the classes by their training counts. Give --counts, or pass --whole.")
        try:
            rows = subset(data.labels, data.class_counts, value, seed=args.seed)
        except ValueError as error:
            if asked:
                raise ValueError(f"--{kind} {value:g}: {error}") from None
            terminal.report("warning", f"Skipped {kind} = {value:g}: {error}")
            continue
        pools[f"{kind}{value:g}"] = replace(data, logits=data.logits[rows], labels=data.labels[rows])
    if not pools:
        raise ValueError(f"The data fill none of the subsets of --preset {args.preset}. Pass --whole to use all rows.")
    return pools


def write(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_outcome(outcome: Outcome, stem: Path, data: str, pictures: str) -> None:
    table = outcome.table(data)
    write(stem.with_suffix(".md"), table.markdown())
    write(stem.with_suffix(".tex"), table.latex(label=label_for(f"{stem.parent.name} {stem.name}")))
    write(stem.with_suffix(".csv"), csv_text([{"data": data, **record} for record in outcome.records()]))
    if pictures != "none":
        save_figure(outcome.draw(table.title), stem.with_suffix(f".{pictures}"))


def settings_of(args: argparse.Namespace, study: Study, data: ModelOutputs) -> dict[str, Any]:
    """Everything that the figures depend on. The digest tells whether two runs had the same rows."""
    bench, digest = study.bench, hashlib.sha256()
    for tensor in (data.logits, bench.labels, torch.tensor(bench.class_counts, dtype=torch.float64)):
        digest.update(tensor.cpu().contiguous().view(torch.uint8).numpy().tobytes())
    scores = study.plan.scores or SCORES
    return {
        "sha256": digest.hexdigest(),
        "rows": bench.rows,
        "num_classes": bench.num_classes,
        "accuracy": float((data.logits.argmax(-1) == bench.labels).float().mean()),
        "counts_estimated": bench.estimated,
        "inputs": data.inputs,
        **{name: getattr(args, name) for name in ("preset", "trials", "seed")},
        **asdict(study.plan),
        "lam": {m: {score: study.catalogue.default_lam(m, score) for score in scores} for m in ("tacp", "stacp")},
        "device": str(data.logits.device),
        "torch": torch.__version__,
    }


def run(args: argparse.Namespace, argv: Sequence[str]) -> None:
    plan, names = plan_of(args), list(dict.fromkeys(args.only or EXPERIMENTS))
    if args.pictures != "none":
        figure_format(f"picture.{args.pictures}")
    source, whole = load_data(args)
    pools, studies = pools_of(args, whole), {}
    etas = [0.5, *[0.7] * ("figure1" in names), *(plan.etas if {"eta-fixed", "eta-tuned"} & set(names) else ())]
    for pool, data in pools.items():  # all that can be wrong with the input shows here, before the long work
        assert data.labels is not None
        bench = Bench(
            data.logits, data.labels, data.class_counts, trials=args.trials, seed=args.seed, inputs=data.inputs
        )
        bench.head(max(etas))
        studies[pool] = Study(bench, plan, data.inputs)
    for pool in pools:
        (args.out / pool).mkdir(parents=True, exist_ok=True)

    for pool, data in pools.items():
        study, folder = studies.pop(pool), args.out / pool
        label = source if pool == "whole" else f"{source}, subset {pool}"
        record, settings = earlier_record(folder / "settings.json"), settings_of(args, study, data)
        for name in names:
            outcome = replace(EXPERIMENTS[name](study), reported=reported(name, study.bench, settings["accuracy"]))
            write_outcome(outcome, folder / name, label, args.pictures)
            record[name] = {
                "data": source,
                "pool": pool,
                "arguments": list(argv),
                **settings,
                "notes": study.bench.notes,
            }
            write(folder / "settings.json", json.dumps(record, indent=2) + "\n")
            if outcome.swept is None:
                print(f"\n{outcome.table(label).text()}")
            print(f"Wrote {printable(str(folder / name))}.*", flush=True)
        for note in study.bench.notes:
            print(f"Note: {note}")


def earlier_record(path: Path) -> dict[str, Any]:
    """The settings by experiment, so that running some again leaves the record of the others."""
    try:
        record = json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except ValueError:
        record = None
    if not isinstance(record, dict) or not set(record) <= set(EXPERIMENTS):
        raise ValueError(f"{path} is not a record of these experiments. Move it, or choose another --out.")
    return record


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    with terminal.any_encoding(), terminal.one_line_warnings():
        try:
            run(parse(argv), argv)
        except KeyboardInterrupt:
            return 130
        except USER_ERRORS as error:
            terminal.report("error", str(error))
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
