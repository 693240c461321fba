"""table.tex: a comparison as a table for a paper. It needs no LaTeX package."""

import math
from statistics import fmean

from mibci.evaluation.statistics import mean_and_error
from mibci.report.tables import SIMULATED, percent
from mibci.runs.comparison import Comparison

_MOST_SUBJECT_COLUMNS = 10  # with more subjects, the table has only their means
_SPECIAL = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",  # after a line's end, it would start an optional argument
}
_TEMPLATE = r"""% Written by mibci. \input this file, or compile it alone.
\ifx\section\undefined \documentclass{{article}}\pagestyle{{empty}}\begin{{document}}\def\mibciend{{\end{{document}}}}\else\def\mibciend{{}}\fi
\begin{{table}}[htbp]
\caption{{{caption}}}
\label{{tab:comparison}}
\smallskip\footnotesize\setlength{{\tabcolsep}}{{4pt}}
\makebox[\linewidth]{{\begin{{tabular}}{{l{alignment}}}
\hline
{header}
\hline
{rows}
\hline
\end{{tabular}}}}
\end{{table}}
\mibciend
"""  # noqa: E501


def escaped(text: str) -> str:
    """Return text as LaTeX prints it. A letter outside Latin-1, which pdfLaTeX may refuse, becomes a question mark."""
    return "".join(_SPECIAL.get(character, character if ord(character) < 256 else "?") for character in text)


def latex_table(comparison: Comparison) -> str:
    """Return a table with a row for each run: the subjects' scores if they are few, their mean, and the test."""
    labels = list(comparison.scores)
    subjects = list(dict.fromkeys(subject for scores in comparison.scores.values() for subject in scores))
    columns = {"": list(map(escaped, labels))}
    for subject in subjects if 1 < len(subjects) <= _MOST_SUBJECT_COLUMNS else ():
        scores = [comparison.scores[label].get(subject) for label in labels]
        columns[escaped(subject)] = ["--" if score is None else _signed(percent(score)) for score in scores]
    columns[r"Mean $\pm$ SE" if len(subjects) > 1 else "Score"] = [_mean_cell(comparison, label) for label in labels]
    caption = [f"{comparison.measure}, for {len(subjects)} {'subject' if len(subjects) == 1 else 'subjects'}."]

    column, title = ("false_per_minute", "False/min") if comparison.of_commands else ("kappa", r"$\kappa$")
    columns[title] = [_signed(f"{fmean(values.values()):.2f}") for values in comparison.means(column).values()]
    if comparison.has_seeds:
        spreads = comparison.spreads.values()
        columns["Seed SD"] = [percent(fmean(spread.values())) if spread else "--" for spread in spreads]
        caption.append("Scores are means over seeds. Seed SD: their standard deviation, averaged over the subjects.")
    if comparison.tests:
        reference = comparison.baseline or comparison.best
        columns["$p$"] = [_p_cell(comparison, label, reference) for label in labels]
        caption.append(
            f"p: Wilcoxon signed-rank test against {reference}, Holm-corrected for {len(comparison.tests)} "
            f"{'test' if len(comparison.tests) == 1 else 'tests'}."
        )
    caption += comparison.caveats()
    if comparison.simulated:
        caption.append(SIMULATED)
    return _TEMPLATE.format(
        caption=escaped(" ".join(caption)),
        alignment="r" * (len(columns) - 1),
        header=" & ".join(columns) + r" \\",
        rows="\n".join(" & ".join(cells) + r" \\" for cells in zip(*columns.values(), strict=True)),
    )


def _signed(number: str) -> str:
    """Give a negative number a minus sign in place of its hyphen."""
    return number.replace("-", "$-$")


def _mean_cell(comparison: Comparison, label: str) -> str:
    """Write a run's mean and its standard error. The highest mean of several is bold."""
    mean, error = mean_and_error(comparison.scores[label].values())
    text = _signed(percent(mean))
    if label == comparison.best and len(comparison.scores) > 1:
        text = rf"\textbf{{{text}}}"
    return text if math.isnan(error) else rf"{text} $\pm$ {percent(error)}"


def _p_cell(comparison: Comparison, label: str, reference: str) -> str:
    """Write the corrected p-value of the test between two runs, if there is one."""
    for test in comparison.tests:
        if {test.first, test.second} == {label, reference}:
            return "$<$0.001" if test.p_holm < 0.001 else f"{test.p_holm:.3f}"
    return "--"
