"""What report.html is made from, and the file itself, with no browser."""

import base64
import json
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.cli.files import ROOT, frame
from tests.lightning.runs import QUIET, fit
from tests.report.figures import panel, record_figures
from torch_mcde import OutlierScorer
from torch_mcde.cli import main
from torch_mcde.lightning import Autoencoder
from torch_mcde.lightning.pipelines.explaining import Explainer
from torch_mcde.outliers.base import Ranking
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.report import gather_rows
from torch_mcde.report.details import Details, ListedRow
from torch_mcde.report.findings import Findings, Summary, TopRow
from torch_mcde.report.gather_details import alarm_levels, listed_places
from torch_mcde.report.gather_pictures import with_images
from torch_mcde.report.gather_rows import gather_row_findings
from torch_mcde.report.html import save_html
from torch_mcde.report.png import save_png
from torch_mcde.report.timeline import Series, Timeline
from torch_mcde.tables import read_table

pytestmark = QUIET


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A detector that stores a sample of its rows, which have ties and a detached group; those rows; and others."""
    folder = tmp_path_factory.mktemp("details")
    rows = frame(300).round(0)
    rows.loc[:5, "heat"] = 40
    rows.to_csv(folder / "fitted.csv", index=False)
    frame(150, seed=1).to_csv(folder / "new.csv", index=False)
    fitted = read_table(folder / "fitted.csv", label="fault")
    new = read_table(folder / "new.csv", label="fault", columns=fitted.schema)
    with pytest.warns(UserWarning, match="Storing 250"):
        return fit(fitted.values, "none", scorer=OutlierScorer(max_points=250)), fitted, new


def findings_of(detector, table, are_fitted_rows):
    outcome = detector.score_all(table.values)
    assert outcome.are_fitted_rows == are_fitted_rows
    return gather_row_findings(outcome, table, kind="table", source="rows.csv")


def data_of(path):
    _, _, rest = path.read_text(encoding="utf-8").partition('id="report-data">')
    return json.JSONDecoder().raw_decode(rest)[0]


def unpacked(array):
    return np.frombuffer(base64.b64decode(array["base64"]), array["dtype"])


@pytest.mark.parametrize("are_fitted_rows", [True, False])
def test_every_level_flags_what_the_detector_flags_at_its_rate(run, are_fitted_rows, monkeypatch):
    detector, fitted, new = run
    monkeypatch.setattr(detector, "alarm_rate", 0.0123)
    levels = findings_of(detector, fitted if are_fitted_rows else new, are_fitted_rows).details.alarm_levels
    assert {0.004, 0.0123, 0.07, 0.5} <= set(levels.rates)
    for level, rate in enumerate(levels.rates):
        detector.alarm_rate = rate
        result = detector.fitted_scores() if are_fitted_rows else detector.score(new.values)
        np.testing.assert_array_equal(levels.first <= level, result["anomaly"])
        np.testing.assert_array_equal(result["score"] > levels.thresholds[level], result["anomaly"])
        assert levels.counts()[level] == result["anomaly"].sum()


def test_no_row_is_its_own_neighbour_and_none_is_flagged(run):
    detector, fitted, _ = run
    findings = findings_of(detector, fitted, True)
    for row in findings.details.rows:
        places = [neighbor.place for neighbor in row.neighbors]
        assert len(places) == 3
        assert row.place not in places
        assert not findings.flagged[places].any()


def test_a_saved_run_shows_its_stored_rows_as_neighbours(run):
    detector, fitted, new = run
    rows = findings_of(detector, new, False).details.rows
    explanations = detector.scorer.explain(new.values[[row.place for row in rows]])
    for row, why in zip(rows, explanations, strict=True):
        columns = [new.names.index(cell.column) for cell in row.cells]
        shown = [[float(value) for value in neighbor.values] for neighbor in row.neighbors]
        assert shown == fitted.values[why.neighbors][:, columns].tolist()


def test_a_saved_run_lists_no_column_that_only_the_fitted_file_had(run, tmp_path):
    detector, fitted, _ = run
    frame(20).drop(columns="fault").to_csv(tmp_path / "new.csv", index=False)
    new = read_table(tmp_path / "new.csv", columns=fitted.schema)
    assert "fault" in [column.name for column in findings_of(detector, fitted, True).details.columns]
    assert "fault" not in [column.name for column in findings_of(detector, new, False).details.columns]


def test_a_lone_wild_row_gets_its_picture_and_its_page(run, tmp_path):
    detector, fitted, _ = run
    frame(20).head(1).assign(heat=1e18).to_csv(tmp_path / "wild.csv", index=False)
    wild = read_table(tmp_path / "wild.csv", columns=fitted.schema)
    findings = findings_of(detector, wild, False)
    save_png(findings, tmp_path / "report.png")
    save_html(findings, tmp_path / "report.html")
    assert sum(data_of(tmp_path / "report.html")["histogram"]["totals"]) == 1


def test_missed_anomalies_are_listed_before_caught_ones(run):
    table = replace(run[1], labels=torch.ones(300))
    scores = torch.arange(300.0)
    assert listed_places(table, {"score": scores, "anomaly": scores >= 200}, 4) == [299, 298, 297, 296, 199, 198]


@pytest.mark.parametrize("most", [1000, 4])
def test_the_map_holds_the_flagged_rows_or_says_how_many(run, most, monkeypatch, tmp_path):
    monkeypatch.setattr(gather_rows, "_SAMPLED_ROWS", 0)
    monkeypatch.setattr(gather_rows, "LISTED_ROWS", 0)
    monkeypatch.setattr(gather_rows, "_MAX_MAPPED_FLAGS", most)
    monkeypatch.setattr(run[0], "alarm_rate", 0.2)
    findings = findings_of(run[0], run[1], True)
    figures = record_figures(monkeypatch)
    save_png(findings, tmp_path / "report.png")

    axes = panel(figures[0], "Map of the rows")
    drawn = min(most, findings.summary.flagged)
    assert findings.summary.flagged > 40
    assert len(axes.lines[1].get_xdata()) == drawn
    assert f"shows {drawn} of {findings.summary.flagged} flagged rows" in axes.get_xlabel()
    assert panel(figures[0], "Scores").get_legend_handles_labels()[1] == ["not flagged", "flagged", "threshold"]


def test_an_overlay_is_red_at_a_defect_that_the_autoencoder_reconstructs(run):
    details = findings_of(run[0], run[1], True).details
    first = details.rows[0]
    images = 0.01 * torch.rand(300, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    images[first.place, 0, 2, 5] = 1
    flawless = Autoencoder(nn.Flatten(), nn.Unflatten(1, (1, 8, 8)))
    errors = Explainer(flawless, OutlierScorer().fit(images.flatten(1)), flawless).error_maps(images[[first.place]])
    details = with_images(replace(details, rows=[first]), images, errors)
    red, green, _ = details.overlays[first.place].astype(int).transpose(2, 0, 1)
    assert np.argwhere(red > green + 50).tolist() == [[2, 5]]
    assert set(details.images) == {first.place, *(neighbor.place for neighbor in first.neighbors)}


def test_a_million_readings_make_a_small_page_that_keeps_their_spikes(tmp_path):
    size = 1_000_000
    random = np.random.default_rng(0)
    values = random.normal(size=(size, 2))
    scores = random.random(size)
    values[123_457, 1] = -50
    scores[123_457] = 0  # only the outline can keep it
    scores[size - 2] = 9
    calibration = Calibration(torch.from_numpy(scores))
    places = np.arange(size)
    no_gaps = np.array([], int)
    series = Series(
        name=None,
        times=places * 1.0,
        places=places,
        values=values,
        expected=values,
        contributions=values**2,
        gaps=no_gaps,
    )
    timeline = Timeline(
        time_column="t",
        series_column=None,
        time_zone=None,
        columns=["a", "b"],
        window=8,
        join_within=2,
        series=[series],
        events=[],
    )
    details = Details(
        alarm_levels=alarm_levels(Ranking(calibration.scores, calibration, in_sample=True), 0.01),
        row_numbers=places,
        labels=None,
        columns=[],
        rows=[ListedRow(place=size - 2, row=size - 2, ids={}, p_value=1e-6, cells=[], neighbors=[])],
    )
    released = json.loads((ROOT / "tests/stored/v1/run-none/run.json").read_text())
    del released["format_version"]
    findings = Findings(
        summary=Summary(**released | {"kind": "series", "rows": size, "alarm_rate": 0.01}),
        scores=scores,
        flagged=calibration.own_flags(0.01).numpy(),
        reasons={},
        top_rows=[TopRow(row=size - 2, ids={}, score=9, flagged=True)],
        row_map=None,
        roc_curve=None,
        timeline=timeline,
        details=details,
    )
    save_html(findings, tmp_path / "report.html")

    assert (tmp_path / "report.html").stat().st_size < 8e6  # which leaves room for the listed rows
    data = data_of(tmp_path / "report.html")
    [drawn] = data["timeline"]["series"]
    kept = unpacked(drawn["readings"]["places"])
    np.testing.assert_array_equal(unpacked(drawn["readings"]["values"][1]), values[kept, 1])
    assert {0, 123_457, size - 1, *np.argsort(-scores)[:5000]} <= set(kept)
    assert drawn["flagged"][data["runLevel"]] == 10_000


def test_a_page_of_the_users_own_is_never_replaced_and_a_run_without_one_is(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame(20).to_csv("pumps.csv", index=False)
    shutil.copytree(ROOT / "tests/stored/v1/run-none", "run")
    command = ["detect", "pumps.csv", "--out", "run", "--overwrite"]
    Path("run/report.html").write_text("<p>mine")
    assert main(command) == 1
    assert "report.html exists, and is no part of a run" in capsys.readouterr().err
    assert Path("run/report.html").read_text() == "<p>mine"

    Path("run/report.html").unlink()
    assert main(command) == 0
    assert data_of(Path("run/report.html"))["rows"] == len(pd.read_csv("run/scores.csv"))


def test_every_file_of_the_page_is_package_data():
    package = ROOT / "torch_mcde"
    patterns = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]["torch_mcde"]
    shipped = {path for pattern in patterns for path in package.glob(pattern)}
    needed = {path for suffix in ("html", "js", "css") for path in package.rglob(f"*.{suffix}")}
    assert package / "report/html/templates/report.html" in needed
    assert needed <= shipped
