"""Which class each column is, and which column each label means, from all that names or numbers the classes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tacp_torch.files import blanks, numbering
from tacp_torch.files.labels import as_labels, of_classes
from tacp_torch.files.numbering import Hints, whole_numbers
from tacp_torch.files.one_hot import meanings
from tacp_torch.files.scores import Scores
from tacp_torch.files.values import Classes, Found
from tacp_torch.support.class_names import folded


@dataclass
class Placing:
    """The classes of `scores`, as they are worked out: first `order_columns`, and then `place` for any labels.

    Attributes:
        given: The names from a file of their own, or else those stored beside the scores.
        stored: The names stored beside the scores.
        known: The model's names from elsewhere, such as a predictor, if there are as many as there are columns.
        numbers: The number that the labels give each class, where they were found not to be positions.
        remarks: Which of two readings was taken, and why.
    """

    path: Path
    scores: Scores
    given: tuple[str, ...] | None
    stored: tuple[str, ...] | None
    known: tuple[str, ...] | None
    hints: Hints
    unknown_index: int | None
    numbers: Sequence[int] | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def classes(self) -> Classes:
        """The names and the numbers by which labels and counts may refer to the columns."""
        scores, first = self.scores, self.hints.first_label
        size, names = scores.values.shape[1], self.given or scores.class_names
        if not names and not all(heading.isdecimal() for heading in scores.headings):
            names = scores.headings
        if self.numbers is not None or not first:
            return Classes(size, names, self.numbers)
        if self._headings_start_at_first_label():
            return Classes(size, names, scores.numbers)
        return Classes(size, names, range(first, first + size))

    @property
    def class_names(self) -> tuple[str, ...] | None:
        """What the file calls the classes."""
        names, numbers = self.given or self.scores.class_names, self.classes.numbers
        if names or not numbers:
            return names
        if list(numbers) == whole_numbers(self.known):
            return self.known
        return tuple(str(number) for number in numbers)

    def order_columns(self, written: Found | None) -> None:
        labels, known = None, np.zeros(0, bool)
        if written is not None and self.scores.as_written:
            with suppress(ValueError):  # `place` says what is wrong with them
                labels = self.spelt_out(written).value
                known = of_classes(labels, self.unknown_index)
        names = self.given or self.known
        self.scores, remark = numbering.order_columns(self.scores, names, labels, known, self.hints, str(self.path))
        self._note(remark)

    def spelt_out(self, written: Found) -> Found:
        """The labels with blanks for the marks of missing values, and one-hot ones as what their columns stand for."""
        if written.one_hot:
            return written._replace(value=meanings(written, self.classes)[written.value])
        names = [*(self.classes.names or ()), *(self.known or ())]
        return written._replace(value=blanks.without_marks(written.value, names))

    def place(self, labels: Found) -> np.ndarray:
        """What `as_labels` gives for the `labels`, which are `spelt_out`."""
        if labels.value.dtype.kind == "U":
            return as_labels(labels.value, labels.where, self._named_as(labels.value), self.unknown_index)
        if not labels.one_hot and not self._headings_start_at_first_label():
            self._find_numbers(labels)
        return as_labels(labels.value, labels.where, self.classes, self.unknown_index)

    def _find_numbers(self, labels: Found) -> None:
        """Try each list of numbers that the classes have. The file's own come first, unless they only count."""
        scores, known = self.scores, of_classes(labels.value, self.unknown_index)
        lists: list[Sequence[int] | None] = [whole_numbers(self.stored), whole_numbers(self.given), scores.numbers]
        if scores.class_names is None:
            lists.insert(2, whole_numbers(self.known))
        if len(labels.class_names) == self.classes.size:
            lists.insert(2, whole_numbers(labels.class_names))
        distinct = {tuple(numbers): numbers for numbers in lists if numbers is not None}
        remarks = []
        for numbers in distinct.values():
            are_numbers, remark = numbering.label_numbers(labels, known, scores, numbers, self.hints)
            if are_numbers:
                self.numbers = numbers
                self._note(remark)
                return
            remarks.append(remark)
        self._note(next(filter(None, remarks), None))

    def _named_as(self, labels: np.ndarray) -> Classes:
        """The classes under the file's names, or under the known ones if the `labels` use only those."""
        classes, words = self.classes, {folded(word) for word in set(labels.tolist())}
        if self.known is None or not words.isdisjoint(map(folded, classes.names or ())):
            return classes
        if words.isdisjoint(map(folded, self.known)):
            return classes
        return classes._replace(names=self.known)

    def _headings_start_at_first_label(self) -> bool:
        """Then the labels are the headings' numbers, which may have gaps."""
        numbers, first = self.scores.numbers, self.hints.first_label
        if not first or not numbers or self.hints.classes_by == "position":
            return False
        return numbers[0] == first and not self.scores.is_reordered

    def _note(self, remark: str | None) -> None:
        if remark is not None:
            self.remarks.append(remark)
