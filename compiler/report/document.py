"""A derivation as sections of prose and equations, and its three renderings."""

import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field

from popc.compiler.ir.atoms import ONE, Expr, Label
from popc.compiler.notation.latex import Latex, text_in_latex
from popc.compiler.notation.text import PRODUCT, Notation

_TEXT_WIDTH = 96
# In printed characters, roughly.
_LATEX_WIDTH = 62


@dataclass(frozen=True)
class Equation:
    """left = right; or, with a factor, factor · d(left)/dt = right."""

    left: Expr
    right: Expr
    factor: Expr | None = None


@dataclass(frozen=True)
class Legend:
    """What some symbols stand for."""

    meanings: dict[Expr, str]


@dataclass(frozen=True)
class Listing:
    text: str


@dataclass(frozen=True)
class Sentence:
    """Prose with a formula in place of each @."""

    text: str
    formulas: tuple[Expr, ...]

    def written(self, escaped: Callable[[str], str], formula: Callable[[Expr], str]) -> str:
        first, *rest = escaped(self.text).split("@")
        return first + "".join(formula(x) + y for x, y in zip(self.formulas, rest, strict=True))


Item = str | Sentence | list[Equation] | Legend | Listing


@dataclass(frozen=True)
class Section:
    title: str
    items: list[Item]
    labels: dict[Expr, Label] = field(default_factory=dict)
    # Whether a terminal shows it too.
    is_essential: bool = True


def _left_side(equation: Equation, notation: Notation) -> str:
    left, is_latex = notation(equation.left), isinstance(notation, Latex)
    if equation.factor is None:
        return left
    rate = rf"\frac{{d{left}}}{{dt}}" if is_latex else f"d{left}/dt"
    if equation.factor == ONE:
        return rate
    return notation.operand(equation.factor, PRODUCT) + (r"\," if is_latex else " * ") + rate


def _text_equation(equation: Equation, notation: Notation) -> str:
    lines = [f"  {_left_side(equation, notation)} ="]
    for index, term in enumerate(notation.signed_terms(equation.right)):
        if index and len(lines[-1]) + len(term) > _TEXT_WIDTH:
            lines.append(" " * 5)
        lines[-1] += f" {term}"
    return "\n".join(lines)


def _filled(sentence: Sentence, notation: Notation) -> str:
    """No line ends within a formula."""
    text = sentence.written(str, lambda each: notation(each).replace(" ", "\0"))
    lines = textwrap.fill(text, _TEXT_WIDTH, break_long_words=False, break_on_hyphens=False)
    return lines.replace("\0", " ")


def _inline(labels: dict[Expr, Label]) -> Callable[[Expr], str]:
    return lambda formula: f"${Latex(labels)(formula)}$"


def as_text(sections: list[Section]) -> str:
    parts = []
    for section in (each for each in sections if each.is_essential):
        notation = Notation(section.labels)
        parts.append(f"{section.title}\n{'-' * len(section.title)}")
        for item in section.items:
            if isinstance(item, list):
                parts.append("\n".join(_text_equation(each, notation) for each in item))
            elif isinstance(item, Legend):
                pairs = (f"{notation(key)}\0=\0{text}" for key, text in item.meanings.items())
                parts.append(textwrap.fill(",  ".join(pairs), _TEXT_WIDTH).replace("\0", " "))
            elif isinstance(item, Sentence):
                parts.append(_filled(item, notation))
            else:
                parts.append(
                    textwrap.fill(item, _TEXT_WIDTH) if isinstance(item, str) else item.text
                )
    return "\n\n".join(parts) + "\n"


def latex_rows(equations: list[Equation], labels: dict[Expr, Label]) -> list[str]:
    """Rows for an aligned environment, with long sums broken."""
    notation, rows = Latex(labels), []
    for equation in equations:
        rows.append(f"{_left_side(equation, notation)} &=")
        width = 0
        for term in notation.signed_terms(equation.right):
            length = len(
                re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"\\(left|right|,|mathrm)|[{}_^]", "", term))
            )
            if width and width + length > _LATEX_WIDTH:
                rows.append(r"&\quad")
                width = 0
            rows[-1] += f" {term}"
            width += length
    return rows


def aligned(equations: list[Equation], labels: dict[Expr, Label]) -> str:
    body = " \\\\\n".join(latex_rows(equations, labels))
    return f"\\begin{{aligned}}\n{body}\n\\end{{aligned}}"


def _in_markdown(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>$#|]|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(text.split()))


def as_markdown(title: str, sections: list[Section]) -> str:
    parts = [f"# {_in_markdown(title)}"]
    for section in sections:
        parts.append(f"## {section.title}")
        for item in section.items:
            if isinstance(item, list):
                parts.append(f"$$\n{aligned(item, section.labels)}\n$$")
            elif isinstance(item, Legend):
                notation = Latex(section.labels)
                rows = (f"| ${notation(key)}$ | `{text}` |" for key, text in item.meanings.items())
                parts.append("\n".join(["| Symbol | Stands for |", "|---|---|", *rows]))
            elif isinstance(item, Listing):
                fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", item.text))])
                parts.append(f"{fence}\n{item.text.rstrip()}\n{fence}")
            elif isinstance(item, Sentence):
                parts.append(item.written(_in_markdown, _inline(section.labels)))
            else:
                parts.append(_in_markdown(item))
    return "\n\n".join(parts) + "\n"


_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[margin=2.2cm]{geometry}
\usepackage{amsmath}
\usepackage{graphicx}
\allowdisplaybreaks
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\sloppy
% A row that no line break can shorten, such as a determinant, is scaled down to the page.
\newsavebox{\rowbox}
\newcommand{\fit}[1]{\sbox{\rowbox}{$\displaystyle{}#1$}%
  \ifdim\wd\rowbox>0.8\textwidth\resizebox{0.8\textwidth}{!}{\usebox{\rowbox}}%
  \else\usebox{\rowbox}\fi}
\begin{document}"""


def as_latex(title: str, sections: list[Section]) -> str:
    parts = [_PREAMBLE, rf"\begin{{center}}\Large {text_in_latex(title)}\end{{center}}"]
    for section in sections:
        parts.append(rf"\section{{{text_in_latex(section.title)}}}")
        for item in section.items:
            if isinstance(item, list):
                sides = (row.split("&", 1) for row in latex_rows(item, section.labels))
                body = " \\\\\n".join(rf"{left}&\fit{{{right}}}" for left, right in sides)
                parts.append(f"\\begin{{align*}}\n{body}\n\\end{{align*}}")
            elif isinstance(item, Legend):
                notation = Latex(section.labels)
                pairs = (
                    rf"${notation(key)}$:~\texttt{{{text_in_latex(text)}}}"
                    for key, text in item.meanings.items()
                )
                parts.append(",\n".join(pairs) + ".")
            elif isinstance(item, Listing):
                # Not verbatim, which the model's own comments could end.
                lines = (text_in_latex(line) for line in item.text.rstrip().split("\n"))
                body = "\\\\\n".join(r"\mbox{}" + line.replace(" ", r"\ ") for line in lines)
                parts.append(f"{{\\footnotesize\\ttfamily\\raggedright\n{body}\\par}}")
            elif isinstance(item, Sentence):
                parts.append(item.written(text_in_latex, _inline(section.labels)))
            else:
                parts.append(text_in_latex(item))
    return "\n\n".join([*parts, r"\end{document}"]) + "\n"
