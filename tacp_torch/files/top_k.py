"""Arrays that hold only each row's best scores, which look like the scores of a few classes."""

import re
from pathlib import Path

import numpy as np
from torch import Tensor

from tacp_torch.files.arrays import Arrays
from tacp_torch.files.names import plain
from tacp_torch.files.values import as_array

_CLASSES_BY_RANK = re.compile(r"(.+_)?(ind(s|ex|ices)?|idxs?|ids|class(es)?|labels?|names|preds?|top_?(k|\d+)|1)")
_SCORES_BY_RANK = re.compile(r"values|0|(.+_)?top_?(k|\d+)(_.+)?")
_LEAST_ROWS = 8  # fewer may all fall from left to right by chance
_REMEDY = "Prediction sets need a score for every class: save the model's outputs before `topk`."


def refuse_top_k(arrays: Arrays, scores_name: str | None, path: Path) -> None:
    """Stop if the array `scores_name`, or without one any that is named so, has another that lists its classes."""
    if scores_name is None:
        scores_names = [name for name in arrays if _SCORES_BY_RANK.fullmatch(plain(name))]
    else:
        scores_names = [scores_name]
    for classes_name in arrays:
        if classes_name == scores_name or not _CLASSES_BY_RANK.fullmatch(plain(classes_name)):
            continue
        classes = _matrix(arrays, classes_name)
        if classes is None or classes.dtype.kind not in "iuU" or len(set(classes[0].tolist())) < classes.shape[1]:
            continue
        for name in scores_names:
            scores = _matrix(arrays, name)
            if scores is not None and scores.dtype.kind == "f" and _are_ranked(scores, classes):
                raise ValueError(
                    f"{name!r} in {path} holds each row's top {scores.shape[1]} scores by rank, whose classes are in "
                    f"{classes_name!r}. {_REMEDY}"
                )


def refuse_sorted_rows(scores: Tensor, labels: np.ndarray, where: str) -> None:
    """Stop if every row of `scores` `[N, K]` falls from left to right, and the `labels` go well beyond its columns."""
    rows, width = scores.shape
    if labels.dtype.kind == "U" or rows < _LEAST_ROWS or len(np.unique(labels)) <= width:
        return
    if _fall(as_array(scores)):
        raise ValueError(
            f"The scores of {where} fall from left to right in every row, and its labels have more than {width} "
            f"classes, so they seem to be each row's top {width} by rank. {_REMEDY}"
        )


def _are_ranked(scores: np.ndarray, classes: np.ndarray) -> bool:
    if scores.shape != classes.shape:
        return False
    if classes.dtype.kind == "U" or classes.max() < classes.shape[1]:  # they may rank a full row of scores
        return _fall(scores) and bool((classes != classes[0]).any())
    return _fall(scores) or len(np.unique(classes)) > classes.shape[1]


def _fall(scores: np.ndarray) -> bool:
    return bool((scores[:, :-1] >= scores[:, 1:]).all())


def _matrix(arrays: Arrays, name: str) -> np.ndarray | None:
    try:
        array = as_array(arrays[name]())
    except ValueError:  # nobody asked for this array, so it may be anything
        return None
    if array.ndim != 2 or len(array) == 0 or array.shape[1] < 2:
        return None
    return array
