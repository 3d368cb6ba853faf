"""Text as LaTeX prints it."""

from tacp_torch.support.text import printable

_LATEX = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"},
    **{"α": r"$\alpha$", "γ": r"$\gamma$", "η": r"$\eta$", "λ": r"$\lambda$", "μ": r"$\mu$", "ρ": r"$\rho$"},
    **{"±": r"$\pm$", "−": "$-$", "×": r"$\times$"},
}


def escaped(text: str) -> str:
    return "".join(_LATEX.get(c, c) for c in printable(text))
