"""torch-mcde detect, as a user runs it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.metrics import roc_auc_score

from tests.cli.files import FILES, ROOT, frame, scores
from tests.report.figures import counts_under, panel, record_figures, text_columns, threshold_lines
from torch_mcde import OutlierScorer
from torch_mcde.cli import main
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.report.text import one_line


@pytest.mark.slow
def test_with_no_file_it_finds_the_held_out_digit(capsys):
    assert main(["detect"]) == 0
    result = scores("runs/digits")
    auroc = roc_auc_score(result["label"], result["score"])
    assert auroc >= 0.95
    assert f"AUROC {auroc:.4f}" in capsys.readouterr().out
    assert sorted(os.listdir("runs/digits")) == FILES


def test_each_row_of_a_file_is_left_out_of_its_own_score(saved):
    result = scores(saved)
    expected = OutlierScorer().fit(torch.tensor(frame().to_numpy()[:, :3])).fitted_scores()
    np.testing.assert_allclose(result["score"], expected, rtol=1e-3, atol=1e-3)
    assert result["label"].tolist() == frame()["fault"].tolist()
    assert result["anomaly"].iloc[-1] == 1
    assert result["anomaly"].sum() == 2
    assert result["p_value"].iloc[-1] == pytest.approx(1 / 200)
    assert result["reason"].iloc[-1].startswith("pressure")


def test_the_picture_shows_what_scores_csv_holds(monkeypatch):
    saved_figures = record_figures(monkeypatch)
    assert main(["detect", "pumps.csv", "--label", "fault", "--alarm-rate", "0.03", "--out", "run"]) == 0
    (figure,) = saved_figures
    result = scores("run")
    normal, flagged = (result.query(f"anomaly == {value}")["score"] for value in (0, 1))
    assert figure.get_suptitle() == "pumps.csv: 6 of 200 rows flagged"

    histogram = panel(figure, "Scores")
    assert threshold_lines(histogram) == pytest.approx([normal.max()])
    for bars, group in zip(histogram.containers, (normal, flagged), strict=True):
        assert [bar.get_height() for bar in bars] == counts_under(bars, group)

    top = result.nlargest(10, "score")
    assert text_columns(panel(figure, "Highest scores")) == {
        "row": [str(row) for row in top["row"]],
        "score": [f"{score:.4g}" for score in top["score"]],
        "why it is odd, with each column's share": [one_line(reason, 105) for reason in top["reason"]],
    }
    assert Image.open("run/report.png").size == (1430, 825)


def test_run_json_has_the_metrics_only_where_there_are_labels(saved):
    assert main(["detect", "pumps.csv", "--out", "plain"]) == 0
    labelled, plain = (json.loads(Path(folder, "run.json").read_text()) for folder in (saved, "plain"))
    released = json.loads((ROOT / "tests/stored/v1/run-none/run.json").read_text())
    assert (plain.pop("kind"), labelled.pop("kind")) == ("table", "table")
    assert (plain.pop("warnings"), labelled.pop("warnings")) == ([], [])
    assert (
        [*plain.pop("files"), "run.json"]
        == [*labelled.pop("files"), "run.json"]
        == sorted(FILES, key="run.json".__eq__)
    )
    assert list(plain) == list(released)
    assert list(labelled) == [*released, "auroc", "average_precision", "fpr95", "false_alarms", "anomalies_caught"]


def test_with_labels_the_summary_counts_false_alarms_and_anomalies_caught(capsys):
    table = frame()
    table.loc[:2, "fault"] = 1  # three ordinary rows, which nothing can catch
    table.to_csv("pumps.csv", index=False)
    assert main(["detect", "pumps.csv", "--label", "fault", "--alarm-rate", "0.03", "--out", "run"]) == 0
    result = scores("run")
    caught = len(result.query("anomaly == 1 and label == 1"))
    false_alarms = len(result.query("anomaly == 1 and label == 0"))
    assert (caught, false_alarms) == (1, 5)
    summary = json.loads(Path("run/run.json").read_text())
    assert (summary["anomalies_caught"], summary["false_alarms"]) == (caught, false_alarms)
    line = "Caught 1 of 4 labelled anomalies (25.0%), with false alarms on 5 of 196 normal rows (2.6%)."
    assert line in capsys.readouterr().out


@pytest.mark.slow
def test_a_new_process_scores_a_new_file_by_column_name(saved):
    new = frame(50, seed=1)
    new[["heat", "pressure", "flow"]].to_csv("new.csv", index=False)
    command = [sys.executable, "-m", "torch_mcde", "detect", "new.csv", "--run", saved, "--out", "new"]
    subprocess.run(command, check=True, capture_output=True)
    detector = LatentAnomalyDetector.load_from_checkpoint(saved / "model.ckpt", "cpu", weights_only=True)
    expected = detector(torch.tensor(new.to_numpy()[:, :3]).float()).detach()
    np.testing.assert_allclose(scores("new")["score"], expected, rtol=1e-4, atol=1e-4)


def test_a_saved_run_repeats_its_scores_at_another_alarm_rate(saved):
    assert main(["detect", "pumps.csv", "--run", str(saved), "--alarm-rate", "0.1", "--out", "again"]) == 0
    assert scores("again")["score"].equals(scores(saved)["score"])
    assert scores("again")["anomaly"].sum() == 20


def test_the_saved_config_repeats_the_run():
    frame(100).to_csv("pumps.csv", index=False)
    assert main(["detect", "pumps.csv", "--label", "fault", "--encoder", "mlp", "--seed", "3", "--out", "a"]) == 0
    assert main(["detect", "--config", "a/config.yaml", "--out", "b"]) == 0
    assert main(["fit", "--config", "a/config.yaml"]) == 0
    assert main(["predict", "--config", "a/config.yaml"]) == 0
    assert scores("b").equals(scores("a"))
    np.testing.assert_allclose(scores(".")["score"], scores("a")["score"], rtol=1e-4, atol=1e-4)
    assert scores("a")["score"].idxmax() == 99
    assert scores("a")["reason"].iloc[-1].startswith("pressure")


@pytest.mark.parametrize("encoder", ["none", "mlp"])
@pytest.mark.parametrize("columns", [["pressure"], ["flow", "pressure", "heat"]])
def test_ten_rows_are_ranked_and_the_summary_says_why_none_is_flagged(columns, encoder, capsys):
    frame(10)[columns].to_csv("few.csv", index=False)
    assert main(["detect", "few.csv", "--encoder", encoder]) == 0
    assert scores("runs/few")["score"].idxmax() == 9
    assert "too few to set a threshold" in capsys.readouterr().out


def test_the_cap_on_stored_points_is_shown_and_can_be_lifted(capsys):
    for cap, stored in [("50", 50), ("all", 200)]:
        assert main(["detect", "pumps.csv", "--label", "fault", "--max-points", cap, "--out", cap]) == 0
        assert ("--max-points lifts" in capsys.readouterr().out) == (cap == "50")
        assert json.loads(Path(cap, "run.json").read_text())["stored_points"] == stored
        assert scores(cap)["score"].idxmax() == 199


def test_the_readers_flags_reach_the_saved_config():
    table = frame().assign(fault=["007"] * 199 + ["null"], no=np.arange(200) % 7).rename(columns={"fault": "1"})
    table.to_csv("export.csv", index=False, sep="\t", decimal=",")
    flags = ["--label", "1", "--anomaly-value", "007", "--id-column", "no", "--separator", "\t", "--decimal", ","]
    assert main(["detect", "export.csv", *flags, "--header-row", "1", "--out", "a"]) == 0
    assert main(["detect", "--config", "a/config.yaml", "--out", "b"]) == 0
    assert scores("a")["no"].tolist() == table["no"].tolist()
    assert scores("a")["label"].sum() == 199
    assert scores("b").equals(scores("a"))


def test_a_folder_of_images_goes_through_an_autoencoder():
    Path("tiles").mkdir()
    pixels = np.random.default_rng(0).normal(128, 5, (30, 12, 10, 3))
    pixels[17, 3:8, 2:7] = 255
    for number, image in enumerate(pixels):
        Image.fromarray(image.astype("uint8")).save(f"tiles/{number}.png")
    assert main(["detect", "tiles", "--alarm-rate", "0.05"]) == 0
    assert scores("runs/tiles").query("anomaly == 1")["file"].tolist() == ["17.png"]
    assert "reconstruction" in scores("runs/tiles")


def test_users_text_is_no_markup_in_the_plot():
    frame().rename(columns={"pressure": r"$\nonsense{$ 圧力"}).to_csv(r"$\frac$.csv", index=False)
    assert main(["detect", r"$\frac$.csv", "--label", "fault", "--out", "out"]) == 0
    assert scores("out")["reason"].iloc[-1].startswith(r"$\nonsense{$")
