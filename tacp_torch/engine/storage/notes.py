"""What a calibration remembers beside its tensors. None of it decides a set.

A file, a pickle and the metadata of a `state_dict` hold it as plain data. Earlier releases pass over that, while they
would refuse further tensors.
"""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from tacp_torch.metrics.row_summary import RowSummary
from tacp_torch.ops.placement import may_read
from tacp_torch.support.headings import Names


class Notes(NamedTuple):
    row_summary: RowSummary | None = None  # for audits
    headings: Names = None  # of the calibration rows' columns, if they came as a data frame
    of_youngest: bool = False  # the summary leaves out older rows that are kept

    def as_data(self) -> dict[str, Any]:
        data: dict[str, Any] = {}
        if self.row_summary is not None:
            data["row_summary"] = self.row_summary.to_lists()
        if self.headings is not None:
            data["headings"] = list(self.headings)
        if self.of_youngest:
            data["of_youngest"] = True
        return data

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Notes":
        """Other keys are passed over."""
        headings = data.get("headings")
        return cls(
            row_summary=RowSummary.from_lists(data.get("row_summary")),
            headings=None if headings is None else tuple(headings),
            of_youngest=bool(data.get("of_youngest")),
        )

    def add_to(self, metadata: dict[str, Any], thresholds: Tensor) -> None:
        """Put them in the `metadata` of a `state_dict`, with a checksum of the `thresholds` that they go with."""
        if (data := self.as_data()) and (mark := checksum(thresholds)) is not None:
            metadata.update(data, thresholds=mark)

    @classmethod
    def found_in(cls, metadata: Mapping[str, Any], thresholds: Tensor) -> "Notes":
        """Those that were added, unless `state.update(other)` has put other thresholds beside them."""
        return cls.from_data(metadata) if metadata.get("thresholds") == checksum(thresholds) else cls()


def checksum(values: Tensor) -> int | None:
    return zlib.crc32(values.detach().cpu().numpy().tobytes()) if may_read(values, may_wait=True) else None
