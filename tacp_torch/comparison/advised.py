"""A comparison that ends in a recommendation, with the Python and the command that build it."""

import ast
import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tacp_torch.comparison.choice import Recommendation, recommend
from tacp_torch.comparison.result import Comparison, printed, wrapped


@dataclass(frozen=True, eq=False, repr=False)
class Advised(Comparison):
    """What the frontier and the command's overview share."""

    @cached_property
    def recommendation(self) -> Recommendation:
        advice = recommend(self.entries, self.settings["aim"], self.settings["size_budget"])
        return advice.despite(self.left_out)

    def records(self) -> list[dict[str, Any]]:
        return [entry.record() | {"recommended": entry is self.recommendation.entry} for entry in self.entries]

    def as_dict(self) -> dict[str, Any]:
        advice = self.recommendation
        choice = {"name": advice.entry.name, "code": advice.code, "caveats": list(advice.caveats)}
        return super().as_dict() | {"recommendation": choice}

    def recipe(self, command: str | None, *, folded: bool = False) -> str:
        """The shell's `command` if there is one, and the Python, with a long call `folded` over several lines."""
        text = self._python(folded)
        if command:
            text = f"{command}\n\n{text}"
        text = textwrap.indent(text, "    ")
        if self.settings["counts_estimated"] and "class_counts" in self.recommendation.code:
            probs = "probs.double()" if self.settings["inputs"] == "probs" else "logits.double().softmax(-1)"
            text += "\n\n" + wrapped(f"The class frequencies used here are `class_counts = {probs}.mean(0)`.")
        return text

    def _python(self, folded: bool) -> str:
        """The lines that build the recommended method and calibrate it."""
        call = self.recommendation.code
        opening = "import tacp_torch as tacp"
        if "class_counts" in call:
            opening += "  # class_counts: training examples, in the columns' order"
        if folded:
            call = _folded(call)

        rows = [self.settings["inputs"], "labels"]  # "logits" or "probs"
        if self.settings.get("weighted"):
            rows.append("weights=weights")
        if self.settings.get("groups"):
            rows.append("groups=groups")
        return f"{opening}\npredictor = {call}\npredictor.calibrate({', '.join(rows)})"

    def text(self, command: str | None = None, *, percentiles: bool = False) -> str:
        """What it prints as, with the shell's `command` beside the Python."""
        advice = self.recommendation.text(self.recipe(command), said=self.left_out)
        return f"{printed(self, percentiles=percentiles)}\n\n{advice}"

    def __repr__(self) -> str:
        return self.text()


def _folded(call: str) -> str:
    node = ast.parse(call, mode="eval").body
    if len(call) <= 84 or not isinstance(node, ast.Call):
        return call
    lines = [""]
    for argument in [ast.unparse(part) for part in node.args] + [ast.unparse(part) for part in node.keywords]:
        if lines[-1] and len(lines[-1]) + len(argument) > 92:
            lines.append("")
        lines[-1] += f" {argument},"
    return "\n".join([f"{ast.unparse(node.func)}(", *(f"   {line}" for line in lines), ")"])
