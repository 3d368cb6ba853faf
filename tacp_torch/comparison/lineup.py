"""What `methods=` asks for: names of ours, or a dictionary from the user's labels to names and predictors."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.entry import details
from tacp_torch.comparison.methods import Candidate, Catalogue
from tacp_torch.comparison.named_methods import NAMED_METHODS
from tacp_torch.comparison.names import METHODS, OWN, chosen
from tacp_torch.comparison.own import own_candidates
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.messages import ConformalError

Methods = str | Iterable[str] | Mapping[str, str | ConformalPredictor | Sequence[ConformalPredictor]]


@dataclass(frozen=True)
class Request:
    """Methods of ours by their `names`, or the user's `own`. Without a `title`, ours keep theirs."""

    title: str | None
    names: tuple[str, ...] = ()
    own: ConformalPredictor | Sequence[ConformalPredictor] | None = None


def requests_in(methods: Methods) -> list[Request]:
    """`methods`, checked before any work. A predictor that is of the right type may still fail later."""
    if not isinstance(methods, Mapping):
        return [Request(None, chosen("method", _names_alone(methods)))]
    if not methods:
        raise ConformalError("No method was named.", 'Give some, as in {"Ours": "tacp"}.', kind="no-such-choice")
    return [_request(label, value) for label, value in methods.items()]


def names_in(requests: Sequence[Request]) -> set[str]:
    return {name for request in requests for name in request.names}


def with_standard(requests: Sequence[Request]) -> list[Request]:
    """With "standard" in front, under the user's label if it has one."""
    labelled = [request for request in requests if request.title is not None and request.names == ("standard",)]
    if labelled:
        return [labelled[0], *(request for request in requests if request is not labelled[0])]
    first, *others = requests
    if first.title is None:
        return [Request(None, chosen("method", ["standard", *first.names])), *others]
    return [Request(None, ("standard",)), *requests]


def line_up(
    requests: Sequence[Request],
    bench: Bench,
    catalogue: Catalogue,
    scores: Sequence[str],
    tunings: Sequence[Any],
    *,
    sweep: bool = False,
) -> list[Candidate]:
    """The candidates in the order of the requests; or, on several scores, score by score with the user's last."""
    by_key: dict[tuple[str | None, str], Candidate] = {}
    copies: dict[int, Any] = {}
    for request in requests:
        if request.own is not None:
            assert request.title is not None
            found = own_candidates(request.title, request.own, bench, catalogue, copies)
        else:
            found = _titled(catalogue.candidates(request.names, scores, tunings, sweep=sweep), request.title)
        for candidate in found:
            by_key.setdefault((candidate.title, candidate.code), candidate)

    def block(candidate: Candidate) -> int:
        if candidate.method == OWN:
            return len(scores) + 1
        if NAMED_METHODS[candidate.method].score is not None:
            return len(scores)
        return scores.index(type(candidate.predictor.score).__name__.lower())

    candidates = list(by_key.values())
    if len(scores) > 1:  # a pool keeps the latest score's values
        candidates.sort(key=block)
    labels = {request.title.strip().casefold() for request in requests if request.title is not None}
    return [_apart_from(labels, candidate) for candidate in candidates]


def _names_alone(methods: Any) -> Any:
    if isinstance(methods, str):
        return methods
    items = list(methods) if isinstance(methods, Iterable) else [methods]
    if any(isinstance(item, ConformalPredictor) for item in items):
        raise TypeError('A predictor needs a label. Pass a dictionary, as in methods={"Mine": predictor}.')
    return items


def _request(label: Any, value: Any) -> Request:
    if not isinstance(label, str):
        raise TypeError(f"The keys of `methods` label the rows, so they must be text, but one is {label!r:.60}.")
    if not label.strip():
        raise ConformalError("A key of `methods` is blank.", "Give it a label.", kind="bad-label")
    if value is None:  # as from `dict.fromkeys(names)`
        return Request(None, chosen("method", label))
    if isinstance(value, str):
        names = chosen("method", value)
        return Request(label if len(names) == 1 else None, names)
    if isinstance(value, ConformalPredictor):
        return Request(label, own=value)

    curve = [value]
    if isinstance(value, Iterable) and not isinstance(value, Mapping):
        curve = list(value)
    if not curve:
        raise ConformalError(f"methods[{label!r}] is empty.", "List at least one predictor.", kind="no-such-choice")
    for item in curve:
        if not isinstance(item, ConformalPredictor):
            raise TypeError(
                f"methods[{label!r}] must be a method's name, a predictor or a list of predictors, but holds a "
                f"{type(item).__name__}. Put a score, a penalty or a quantile in a ConformalPredictor."
            )
    return Request(label, own=curve)


def _titled(candidates: list[Candidate], title: str | None) -> list[Candidate]:
    """Under the user's `title`, to which settings are added only where a score has several rows."""
    if title is None:
        return candidates
    rows = Counter(type(candidate.predictor.score) for candidate in candidates)
    titled = []
    for candidate in candidates:
        variant = _details(candidate) if rows[type(candidate.predictor.score)] > 1 else ""
        titled.append(candidate._replace(title=title, variant=variant))
    return titled


def _apart_from(labels: set[str], candidate: Candidate) -> Candidate:
    """One of ours says that it is, if the user has given its name to another method."""
    if candidate.title is not None:
        return candidate
    title, variant = METHODS[candidate.method], _details(candidate)
    score = type(candidate.predictor.score).__name__
    names = [title, f"{title}, {variant}", f"{score} + {title}", f"{score} + {title}, {variant}"]
    if labels.isdisjoint(name.casefold() for name in names):
        return candidate
    return candidate._replace(title=f"{title} (built in)", variant=variant)


def _details(candidate: Candidate) -> str:
    return details(candidate.setting, candidate.predictor, candidate.tuning)
