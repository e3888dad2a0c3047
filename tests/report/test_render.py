"""The text and the picture of findings that are written out here, with no detector."""

from dataclasses import replace

import numpy as np
import pytest

from tests.report.figures import panel, record_figures, text_columns, threshold_lines
from torch_mcde.report.findings import Findings, RowMap, Summary, TopRow
from torch_mcde.report.png import save_png
from torch_mcde.report.text import describe

SCORES = np.append(np.linspace(0, 1, 99), 1e6)
FLAGGED = SCORES > 1
SUMMARY = Summary(
    kind="table",
    source="pumps.csv",
    rows=100,
    row_shape=[3],
    notes=["ignored \x1b[2J"],
    encoder="none",
    fitted_rows=100,
    calibration_rows=100,
    stored_points=100,
    max_points=None,
    alarm_rate=0.01,
    threshold=1.0,
    flagged=1,
    highest_rows=[101, 100],
    labelled_anomalies=None,
)
WILD = TopRow(row=101, ids={"pump": "P-7"}, score=1e6, flagged=True, reason="heat (99%)", image=None, error_map=None)
TAME = replace(WILD, row=100, ids={"pump": "P-" + "9" * 30}, score=1.0, flagged=False, reason="flow (60%)")
FINDINGS = Findings(
    summary=SUMMARY,
    scores=SCORES,
    flagged=FLAGGED,
    reasons={},
    top_rows=[WILD, TAME],
    row_map=RowMap(
        places=np.arange(100),
        points=np.arange(200.0).reshape(100, 2),
        flagged=FLAGGED,
        has_one_column=False,
        shows_latents=False,
    ),
    roc_curve=None,
)


@pytest.fixture
def draw(monkeypatch, tmp_path):
    figures = record_figures(monkeypatch)

    def draw_with(**changes):
        save_png(replace(FINDINGS, **changes), tmp_path / "report.png")
        return figures[-1]

    return draw_with


def test_the_summary_in_words():
    assert describe(SUMMARY).split("\n") == [
        "Scored 100 rows of size 3.",
        "  ignored  [2J",
        "Fitted on 100 rows (encoder: none).",
        "Flagged 1 (1.0%), with scores above 1 (alarm rate 1%).",
        "Highest scores: rows 101, 100.",
    ]
    assert describe(replace(SUMMARY, labelled_anomalies=0)).endswith("because all labels are the same.")


def test_a_wild_score_goes_in_the_last_bar_and_the_axis_says_so(draw):
    histogram = panel(draw(), "Scores")
    normal, flagged = ([bar.get_height() for bar in bars] for bars in histogram.containers)
    assert sum(normal) == 99
    assert max(normal) == 8
    assert flagged == [0] * 49 + [1]
    assert threshold_lines(histogram) == [1.0]
    assert "last bar holds all higher ones" in histogram.get_xlabel()


def test_without_a_threshold_there_is_no_line(draw):
    assert threshold_lines(panel(draw(summary=replace(SUMMARY, threshold=None)), "Scores")) == []


def test_flagged_rows_have_one_colour_on_the_map_and_in_the_list(draw):
    figure = draw()
    _, flagged = panel(figure, "Map of the rows").lines
    assert flagged.get_xydata().tolist() == [[198, 199]]

    top_rows = panel(figure, "Highest scores")
    assert text_columns(top_rows)["pump"] == ["P-7", "P-" + "9" * 17 + "…"]
    coloured = [text.get_text() for text in top_rows.texts if text.get_color() == flagged.get_color()]
    assert coloured == ["101", "1e+06", "P-7", "heat (99%)"]


def test_images_stand_above_their_errors_on_one_scale(draw):
    images, errors = np.random.default_rng(0).random((2, 2, 5, 4))
    rows = [replace(row, image=images[i], error_map=errors[i]) for i, row in enumerate([WILD, TAME])]
    figure = draw(top_rows=rows)
    shown = [picture for axes in figure.axes for picture in axes.images]
    np.testing.assert_array_equal([picture.get_array() for picture in shown], [*images, *errors])
    assert shown[0].axes.get_title() == "P-7\n1e+06"
    assert shown[2].get_clim() == shown[3].get_clim() == (0, errors.max())
