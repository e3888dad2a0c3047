"""torch-mcde detect --time."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.cli.files import ROOT, scores
from tests.readings import DAYTIME_LEVEL, NIGHT, daily_cycle, warm_night
from torch_mcde import SeriesScorer
from torch_mcde.cli import main


def detect(command):
    assert main(["detect", *command.split()]) == 0


def fleet():
    """Two machines in shuffled rows, of which one has a warm night, and one a row without a value."""
    first = warm_night().assign(machine="=a", fault=lambda frame: (frame.index == NIGHT).astype(int))
    second = daily_cycle(seed=1).assign(machine="b", fault=0)
    second.loc[50, "heat"] = None
    frame = pd.concat([first, second]).sample(frac=1, random_state=0).reset_index(drop=True)
    return frame.assign(time=frame["time"].dt.strftime("%d/%m/%Y %H:%M"), mode=["on", "off"] * 504)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    fleet().to_csv(folder / "fleet.csv", index=False)
    detect(f"{folder}/fleet.csv --time time --series machine --label fault --window 24 --out {folder}/run")
    return folder / "run"


def test_scores_keep_the_inputs_order_and_are_those_of_python(run):
    frame = fleet()
    found = scores(run)
    scorer = SeriesScorer(window=24).fit(frame.drop(columns="fault"), time="time", series="machine")
    assert found["row"].tolist() == list(range(2, len(frame) + 2))
    assert found[["time", "mode"]].equals(frame[["time", "mode"]])
    assert found["score"].tolist() == pytest.approx(scorer.fitted_scores().tolist(), rel=1e-4)


def test_the_warm_night_is_the_top_event(run):
    events = pd.read_csv(run / "events.csv")
    found = scores(run).set_index("row")
    top = events.iloc[0]
    assert (top["series"], top["peak"], top["columns"]) == ("'=a", "14/03/2024 03:00", "heat (100%)")
    assert found.loc[top["peak_row"], ["anomaly", "label"]].tolist() == [1, 1]
    assert found.loc[top["peak_row"], "reason"].startswith("heat: 26, expected 1")
    assert events["flagged"].sum() == found["anomaly"].sum()
    summary = json.loads((run / "run.json").read_text())
    assert [summary[key] for key in ("time_column", "series", "window", "events")] == ["time", 2, 24, len(events)]


def test_the_reason_for_a_stuck_sensor_says_that_it_is_stuck():
    frame = daily_cycle()
    frame.loc[200:239, "heat"] = frame.loc[200, "heat"]
    frame.to_csv("stuck.csv", index=False)
    detect("stuck.csv --time time --out stuck")
    assert "heat is unchanged for 40 readings" in Path("stuck/scores.csv").read_text()


def test_a_saved_run_scores_a_few_later_readings_in_its_date_order(run, capsys):
    Path("later.csv").write_text(f"heat,Machine,time\n14.2,b,02/04/2024 02:00\n{DAYTIME_LEVEL},b,02/04/2024 03:00\n")
    detect(f"later.csv --run {run} --out later")
    assert scores("later")["score"].idxmax() == 1
    assert pd.read_csv("later/events.csv")["peak"].tolist() == ["02/04/2024 03:00"]
    assert "2024-04-02 03:00" in capsys.readouterr().out


def test_a_saved_config_repeats_the_run_and_another_kind_of_run_replaces_its_events(run):
    detect(f"--config {run}/config.yaml --out again")
    assert Path("again/events.csv").read_text() == (run / "events.csv").read_text()
    detect("pumps.csv --out again --overwrite")
    assert not Path("again/events.csv").exists()


def test_without_the_flag_the_summary_points_to_it(capsys):
    warm_night().rename(columns={"time": "read at"}).to_csv("heat.csv", index=False)
    detect("heat.csv --out rows")
    assert "add --time 'read at'." in capsys.readouterr().out
    assert "events" not in json.loads(Path("rows/run.json").read_text())


def test_the_config_fits_and_predicts_with_an_autoencoder():
    shutil.copytree(ROOT / "configs", "configs")
    assert main(["fit", "--config", "configs/series.yaml", "--model.encoder", "mlp", "--trainer.max_epochs", "2"]) == 0
    assert main(["predict", "--config", "configs/series.yaml"]) == 0
    found = scores(".")
    assert found.loc[found["score"].idxmax(), "label"] == 1


def test_failures_name_their_way_out(run, saved, fails):
    daily_cycle(8).to_csv("days.csv", index=False, date_format="%d/%m/%Y %H:%M")
    fails("detect days.csv --time time", "--date-order dmy or --date-order mdy")
    fails("detect days.csv --time time --date-order dmy --window 100", "longest window that fits is 48")
    fails(f"detect days.csv --time time --run {saved}", "fitted without --time")
    fails(f"export {run}", "cannot be exported")
    Path("mine").mkdir()
    Path("mine/events.csv").write_text("my own")
    fails("detect days.csv --time time --out mine --overwrite", "no part of a run")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--window 9", "--window needs --time"),
        ("--time t --window 1", "at least 2"),
        ("--time t --geometry cosine", "cannot be combined"),
        ("--run r --window 9", "cannot be combined"),
    ],
)
def test_flags_that_would_be_ignored_are_refused(flags, message, capsys):
    with pytest.raises(SystemExit):
        main(["detect", "pumps.csv", *flags.split()])
    assert message in capsys.readouterr().err


def test_the_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "torch_mcde", "detect", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--time COLUMN" in done.stdout
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "pandas", "pyarrow"}
