"""The section on which parameters can stand in for one another."""

import numpy as np

import asktell
from asktell_adapters.reporting import markup
from asktell_adapters.reporting.markup import note, text

_MOST_IN_A_MATRIX, _MOST_PAIRS = 10, 15
_STRONG = 0.9


def section(result: asktell.Result) -> str:
    errors = result.params_stderr or {}
    kept = [i for i, error in enumerate(errors.values()) if 0 < error < np.inf]
    if result.params_correlation is None or len(kept) < 2:
        return ""
    names = [text(name) for name in np.array(list(errors), object)[kept]]
    matrix = result.params_correlation[np.ix_(kept, kept)]
    rows, columns = np.triu_indices(len(kept), 1)
    strongest = np.argsort(-np.abs(matrix[rows, columns]), kind="stable")[:_MOST_PAIRS]
    pairs = list(zip(rows[strongest], columns[strongest], strict=True))
    (i, j), verdict = (
        pairs[0],
        "No two parameters are so closely tied that one could stand in for the other.",
    )
    if abs(matrix[i, j]) >= _STRONG:
        verdict = (
            f"The estimates of <b>{names[i]}</b> and <b>{names[j]}</b> are closely tied, "
            "so do not change either alone."
        )
    if len(kept) <= _MOST_IN_A_MATRIX:
        cells = [
            [name, *map(_cell, own[:k])]
            for k, (name, own) in enumerate(zip(names, matrix, strict=True))
        ]
        widths = {"": 20} | dict.fromkeys(names[:-1], 80 // (len(names) - 1))
        table = markup.table(widths, cells[1:], "parameters", len(cells) - 1)
    else:
        cells = [[names[a], names[b], _cell(matrix[a, b])] for a, b in pairs]
        table = markup.table(
            {"Parameter": 40, "With": 40, "Correlation": 20}, cells, "pairs", len(cells)
        )
    meaning = "These are the correlations of the estimates' errors"
    meaning += ", the strongest first." if len(kept) > _MOST_IN_A_MATRIX else "."
    return f"<h2>Which parameters go together?</h2><p>{verdict}</p>{table}<p>{note(meaning)}</p>"


def _cell(correlation: float) -> str:
    figure = f"{round(correlation, 2) + 0.0:.2f}"
    return f"<b>{markup.flag(figure)}</b>" if abs(correlation) >= _STRONG else figure
