"""Text as LaTeX prints it, and the frame of a table for a paper."""

import re
import unicodedata
from collections.abc import Sequence

from tacp_torch.support.messages import ConformalError
from tacp_torch.support.text import printable

_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu µmu νnu ξxi πpi ρrho "
    "σsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΦPhi ΨPsi ΩOmega"
)
_SIGNS = "±pm ×times ·cdot ≤leq ≥geq ≈approx ≠neq ∞infty →rightarrow √surd †dagger ‡ddagger ℓell"
_COMMANDS = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"},
    **{"−": "$-$", "²": "$^2$", "³": "$^3$", '"': r"\texttt{\char34}", "`": r"\`{}"},
    **{word[0]: f"$\\{word[1:]}$" for word in f"{_GREEK} {_SIGNS}".split()},
}
_IN_EVERY_FONT = "ßæÆœŒøØłŁı¡¿–—‘’“”…"
_OGONEK = "\u0328"  # the one accent of these letters that LaTeX's default fonts lack
_ROWS_ON_A_PAGE = 36


def escaped(text: str) -> str:
    r"""`text` as LaTeX that prints it. Where pdfLaTeX has no glyph it prints the code point, and still compiles.

    >>> print(escaped("β_2 & 5%"))
    $\beta$\_2 \& 5\%
    """
    letters = unicodedata.normalize("NFC", printable(text))
    written = "".join(map(_letter, letters))
    return re.sub(r"-(?=-)", "-{}", written)  # two hyphens would become a dash


def _letter(letter: str) -> str:
    if letter in _COMMANDS:
        return _COMMANDS[letter]
    with_accents = unicodedata.normalize("NFD", letter)
    is_latin = ord(letter) < 0x180 and with_accents[0].isascii() and _OGONEK not in with_accents
    if is_latin or letter in _IN_EVERY_FONT:
        return letter
    return rf"\ifdefined\Umathchar {letter}\else{{[U+{ord(letter):04X}]}}\fi{{}}"  # XeTeX and LuaTeX define it


def label_for(title: str) -> str:
    """A key for `\\ref`, made of the words of `title`.

    >>> label_for("Head-tail coverage: run_1.npz")
    'tab:head-tail-coverage-run-1-npz'
    """
    return "tab:" + "-".join(re.findall(r"[a-z0-9]+", title.lower()))


def spanning(spans: Sequence[tuple[str, int]]) -> list[str]:
    """The lines that put each heading, with a rule, over so many columns."""
    cells, rules, first = [], [], 1
    for heading, width in spans:
        cells.append(rf"\multicolumn{{{width}}}{{c}}{{{escaped(heading)}}}")
        if heading:
            rules.append(rf"\cmidrule(lr){{{first}-{first + width - 1}}}")
        first += width
    return [row(cells), " ".join(rules)]


def row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def floats(layout: str, head: Sequence[str], body: Sequence[str], caption: str, label: str) -> str:
    """A `table` environment, and more of them for the rows that do not fit its page."""
    if not isinstance(label, str) or not re.fullmatch(r"[\w:./+\- ]+", label, flags=re.ASCII):
        cause = f"`label` is a key for \\ref, which {label!r:.60} cannot be."
        raise ConformalError(cause, 'Use ASCII letters, digits and :._-, as in "tab:results".', kind="bad-label")
    opening = [rf"\caption{{{escaped(caption)}}}", rf"\label{{{label}}}"]
    lines = []
    for start in range(0, max(len(body), 1), _ROWS_ON_A_PAGE):
        lines += _float(opening, layout, head, body[start : start + _ROWS_ON_A_PAGE])
        opening = [rf"\caption{{Table~\ref{{{label}}}, continued.}}"]
    return "\n".join([*lines, ""])


def _float(opening: Sequence[str], layout: str, head: Sequence[str], body: Sequence[str]) -> list[str]:
    return [
        r"\begin{table}",
        r"\centering",
        *opening,
        r"\smallskip",
        r"\providecommand{\resizebox}[3]{#3}% with graphicx, a wide table shrinks to the line",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{layout}}}",
        r"\toprule",
        *head,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}%",
        "}",
        r"\end{table}",
    ]
