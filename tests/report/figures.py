"""Reads back what a saved figure shows."""

import numpy as np
from matplotlib.figure import Figure


def record_figures(monkeypatch):
    """Return a list that gets each figure as it is saved."""
    figures = []
    save = Figure.savefig

    def record_and_save(figure, *args, **kwargs):
        figures.append(figure)
        save(figure, *args, **kwargs)

    monkeypatch.setattr(Figure, "savefig", record_and_save)
    return figures


def panel(figure, title):
    (axes,) = [axes for axes in figure.axes if title in (axes.get_title(), axes.get_title("left"))]
    return axes


def threshold_lines(histogram):
    return [line.get_xdata()[0] for line in histogram.lines if line.get_label() == "threshold"]


def counts_under(bars, scores):
    """Count the scores between the bars' centres. The outer bars take all that lie beyond them."""
    centres = np.array([bar.get_center()[0] for bar in bars])
    edges = [-np.inf, *(centres[1:] + centres[:-1]) / 2, np.inf]
    return np.histogram(scores, edges)[0].tolist()


def text_columns(axes):
    """Return the texts from left to right and from the top down, by their headings."""
    columns = {}
    for text in sorted(axes.texts, key=lambda text: text.get_position()):
        columns.setdefault(text.get_position()[0], []).append(text.get_text())
    return {heading: cells for heading, *cells in columns.values()}
