"""Time trials and prediction beside TorchCP, MAPIE, a careful loop and one softmax.

    python benchmarks/speed.py logits.npz --device cpu

The file needs logits, labels and training counts. Contestants first have to agree on coverage and set size.
They then take turns for `--rounds` rounds, and the medians are printed as Markdown. A peer's trials are spread
over the rounds, since it takes them one by one anyway. Peers that are not installed are left out.
"""

import argparse
import math
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle

import torch
from timing import contestants
from timing.counting import plain_path
from timing.routes import EAGER, ROUTES, check_routes
from torch import Tensor

import tacp_torch as tacp
from tacp_torch import ConformalPredictor
from tacp_torch.files import read_outputs
from tacp_torch.ops.measuring import duration, hardware, peak_megabytes, seconds

Work = Callable[[], object]
SECTIONS = ("peers", "methods", "plain", "prediction", "exported", "paper")


class Bench:
    def __init__(self, args: argparse.Namespace) -> None:
        outputs = read_outputs(args.file)
        if outputs.class_counts is None or outputs.inputs != "logits":
            raise ValueError(f"{args.file} must hold logits and class_counts, as `tacp logits` writes them.")
        self.device, self.rounds = torch.device(args.device), args.rounds
        self.logits, self.labels = outputs.logits.to(self.device, torch.float32), outputs.labels.to(self.device)
        self.counts = outputs.class_counts
        self.splits = tacp.random_splits(len(self.labels), trials=args.trials, device=self.device)

    def ours(self, predictor: ConformalPredictor, splits: Tensor) -> tuple[float, float]:
        result = tacp.run_trials(predictor, self.logits, self.labels, splits)
        return float(result.coverage.mean()), float(result.avg_size.mean())

    def medians(self, works: dict[str, Work], repeats: int = 1) -> dict[str, float]:
        times: dict[str, list[float]] = {name: [] for name in works}
        for _ in range(self.rounds):
            for name, work in works.items():
                times[name] += [seconds(work, self.device) for _ in range(repeats)]
        return {name: statistics.median(values) for name, values in times.items()}

    def peers(self) -> Iterator[str]:
        yield "| Trials | Run by | Coverage | AvgSize | Time | Times ours | Peak MB |\n|---|---|--:|--:|--:|--:|--:|"
        for score, quantile in (("APS", "Standard"), ("LAC", "Standard"), ("APS", "Classwise")):
            predictor = ConformalPredictor(getattr(tacp, score)(), None, getattr(tacp, quantile)())
            data, classwise = (self.logits, self.labels, score), quantile == "Classwise"
            whole = {
                "tacp_torch": partial(self.ours, predictor),
                "Careful loop": contestants.careful_loop(*data, classwise),
            }
            spread = {"TorchCP": contestants.torchcp(*data, classwise)} if contestants.has("torchcp") else {}
            if contestants.has("mapie") and not classwise:
                spread["MAPIE"] = contestants.mapie(*data)
            figures = {name: run(self.splits[:6]) for name, run in (whole | spread).items()}
            for name, found in figures.items():
                check_agreement(name, found, figures["tacp_torch"], len(self.labels))

            times: dict[str, list[float]] = {name: [] for name in figures}
            for share in self.splits.chunk(self.rounds):
                for name, run in whole.items():
                    times[name] += [seconds(partial(run, self.splits), self.device) for _ in range(3)]
                for name, run in spread.items():
                    times[name].append(seconds(partial(run, share), self.device) * len(self.splits) / len(share))
            for name, run in (whole | spread).items():
                time, (coverage, size) = statistics.median(times[name]), figures[name]
                peak = peak_megabytes(partial(run, self.splits if name in whole else self.splits[:2]), self.device)
                ratio = time / statistics.median(times["tacp_torch"])
                yield (
                    f"| {score}, {quantile} | {name} | {coverage:.1%} | {size:.1f} | {duration(time)} | {ratio:,.0f} "
                    f"| {peak:.0f} |"
                )

    def predictors(self) -> dict[str, ConformalPredictor]:
        counts, aps, bands = self.counts, tacp.APS(), tacp.frequency_bands(self.counts)
        return {
            "APS, Standard": ConformalPredictor(aps),
            "APS, PartitionWise": ConformalPredictor(aps, None, tacp.PartitionWise(tacp.head_classes(counts))),
            "APS, six bands": ConformalPredictor(aps, None, tacp.PartitionWise(bands)),
            "APS, TailAware": ConformalPredictor(aps, None, tacp.TailAware(counts)),
            "APS, TailAware on six bands": ConformalPredictor(aps, None, tacp.TailAware(counts, bands=6)),
            "APS, tuned TACP": ConformalPredictor(aps, tacp.TACP(counts)),
            "APS, tuned SoftTACP": ConformalPredictor(aps, tacp.SoftTACP(counts)),
            "APS, Clustered": ConformalPredictor(aps, None, tacp.Clustered()),
            "APS, RC3P": ConformalPredictor(aps, None, tacp.RC3P()),
            "APS, fitted temperature": ConformalPredictor(tacp.APS(temperature=None)),
            "RAPS": ConformalPredictor(tacp.RAPS()),
            "SAPS": ConformalPredictor(tacp.SAPS()),
            "Margin": ConformalPredictor(tacp.Margin()),
            "LAC, InterpQ": ConformalPredictor(tacp.LAC(), None, tacp.InterpQ(0.99)),
            "LAC, LabelWeighted": ConformalPredictor(tacp.LAC(), None, tacp.LabelWeighted(absent="ignore")),
            "LAC": ConformalPredictor(tacp.LAC()),
            "PAS, six bands": ConformalPredictor(tacp.PAS(counts), None, tacp.PartitionWise(bands)),
            "PAS, pooled": tacp.for_long_tail(counts),
            "PAS, pooled and scaled": tacp.for_long_tail(counts, scaling=tacp.ClassScaling(counts)),
            "PAS": ConformalPredictor(tacp.PAS(counts)),
            "Tuned PAS": ConformalPredictor(tacp.PAS(counts, gamma=None)),
            "Tuned PAS, size budget": ConformalPredictor(tacp.PAS(counts, gamma=None), size_budget=2.5),
        }

    def plain(self) -> Iterator[str]:
        """The path that a GPU takes, on this device."""
        names = ("APS, Standard", "APS, six bands", "APS, TailAware", "APS, tuned SoftTACP", "Tuned PAS")
        works: dict[str, Work] = {name: partial(self.ours, self.predictors()[name], self.splits) for name in names}
        with plain_path():
            times = self.medians(works)
        yield "| Trials without shortcuts | Time | Times APS, Standard |\n|---|--:|--:|"
        yield from (f"| {name} | {duration(time)} | {time / times[names[0]]:.1f} |" for name, time in times.items())

    def exported(self) -> Iterator[str]:
        split, names = self.splits[0], ("LAC", "APS, Standard", "APS, TailAware")
        batches = [batch for batch in self.logits[~split].split(256) if len(batch) == 256] or [self.logits]
        yield f"| {len(batches[0])} rows | {' | '.join(ROUTES)} |\n|---|{'--:|' * len(ROUTES)}"
        for name in names:
            predictor = self.predictors()[name].calibrate(self.logits[split], self.labels[split])
            callers = {route: build(predictor, batches[0]) for route, build in ROUTES.items()}
            check_routes(callers, batches[0])
            u = torch.rand(len(batches[0]), device=self.device)
            works = {route: partial(next, map(call, cycle(batches), cycle([u]))) for route, call in callers.items()}
            times = self.medians(works, 20)
            yield f"| {name} | {' | '.join(f'{duration(t)} ({t / times[EAGER]:.1f}×)' for t in times.values())} |"

    def methods(self) -> Iterator[str]:
        predictors = self.predictors()
        works: dict[str, Work] = {
            "One softmax of the logits": partial(self.logits.softmax, -1),
            "One torch.sort of the logits": partial(self.logits.sort, -1),
            **{name: partial(self.ours, predictor, self.splits) for name, predictor in predictors.items()},
        }
        peaks = {name: peak_megabytes(work, self.device) for name, work in works.items()}  # the warm-up, too
        times = self.medians(works, 2)
        yield "| Trials | Time | Times APS, Standard | Peak MB |\n|---|--:|--:|--:|"
        for name, time in times.items():
            yield f"| {name} | {duration(time)} | {time / times['APS, Standard']:.1f} | {peaks[name]:.0f} |"

    def prediction(self) -> Iterator[str]:
        split = self.splits[0]
        calibration, test = (self.logits[split], self.labels[split]), self.logits[~split]
        ours = {
            "LAC": ConformalPredictor(tacp.LAC()),
            "APS": ConformalPredictor(tacp.APS()),
            "APS, TACP": ConformalPredictor(tacp.APS(), tacp.TACP(self.counts)),
            "PAS, six bands": self.predictors()["PAS, six bands"],
        }
        callers = {name: predictor.calibrate(*calibration) for name, predictor in ours.items()}
        if contestants.has("torchcp"):
            peer = contestants.torchcp_predictor("APS", False, self.device)
            peer.calculate_threshold(*calibration)
            callers["TorchCP APS"] = peer.predict_with_logits
            simplest = contestants.torchcp_predictor("LAC", False, self.device)
            simplest.calculate_threshold(*calibration)
            callers["TorchCP LAC"] = simplest.predict_with_logits
            mine, theirs = (
                contestants.looped(lambda _, f=callers[name]: f(test), self.labels)(split[None])
                for name in ("APS", "TorchCP APS")
            )
            check_agreement("TorchCP", theirs, mine, len(test) // 4)
        yield f"| Rows | {' | '.join(callers)} |\n|--:|{'--:|' * len(callers)}"
        for rows in sorted({min(size, len(test)) for size in (1, 256, 4096)}):
            # Other rows each time, or the processor learns the branches of a sort.
            batches = [batch for batch in test.split(rows) if len(batch) == rows]
            works = {name: partial(next, map(call, cycle(batches))) for name, call in callers.items()}
            self.medians(works)
            times = self.medians(works, max(3, min(400, 5000 // rows)))
            against = times.get("TorchCP APS")
            cells = [
                duration(time) + (f" ({against / time:.1f}×)" if against and name.startswith("APS") else "")
                for name, time in times.items()
            ]
            yield f"| {rows:,} | {' | '.join(cells)} |"

    def paper(self) -> Iterator[str]:
        def run() -> None:
            pool, head = tacp.Pool(self.logits, self.labels), tacp.head_classes(self.counts)
            for score in (tacp.APS(), tacp.LAC(), tacp.TopK(), tacp.RAPS(k_reg=8)):
                for quantile in (
                    tacp.Standard(),
                    tacp.PartitionWise(head),
                    tacp.Clustered(),
                    tacp.RC3P(),
                    tacp.RC3P(relax=0.5),
                ):
                    pool.run(ConformalPredictor(score, None, quantile), self.splits, head=head).summary()
                for kind in (tacp.TACP, tacp.SoftTACP):
                    penalty = kind(self.counts, lam=kind(self.counts).default_lam(score))
                    pool.run(ConformalPredictor(score, penalty), self.splits, head=head).summary()

        yield f"The paper's Exp. 2 and 4, seven methods under four scores: {duration(seconds(run, self.device))}."


def check_agreement(name: str, found: tuple[float, float], ours: tuple[float, float], rows: int) -> None:
    """Contestants make their own draws, so they agree only up to the noise of those."""
    noise = 1 / math.sqrt(rows)
    if abs(found[0] - ours[0]) > noise or abs(found[1] / ours[1] - 1) > 5 * noise:
        raise ValueError(f"{name} gives (coverage, size) {found} and tacp_torch {ours}. They do different work.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", help="logits, labels and class_counts, in a format that `tacp compare` reads")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    args = parser.parse_args(argv)
    bench = Bench(args)
    rows, classes = bench.logits.shape
    print(f"{args.trials} trials on {rows:,} rows of {classes:,} classes. {hardware(bench.device)}.")
    if not all(map(contestants.has, ("torchcp", "mapie"))):
        print(f"A peer is missing. To add it: {contestants.INSTALL}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tacp.ConformalWarning)
        for section in args.only:
            print()
            for line in getattr(bench, section)():
                print(line, flush=True)


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
