"""`detect --backbone`, on photographs and on text."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from tests.encoders.models import save_image_model, save_text_model
from tests.pictures import DEFECT, save_images, surfaces
from torch_mcde.cli import main
from torch_mcde.cli.arguments import parse
from torch_mcde.lightning import LatentAnomalyDetector

LOG = ["the pump runs", "pump runs", "the pump runs the pump", "runs the pump"] * 5 + ["hot, hot, hot"]


def run(command):
    assert main(command.split()) == 0


def summary(folder):
    return json.loads(Path(folder, "run.json").read_text())


def scores(folder):
    return pd.read_csv(f"{folder}/scores.csv")


@pytest.fixture
def photographs():
    save_images(Path("train"), surfaces(20))
    save_images(Path("today/good"), surfaces(3, seed=1, size=(40, 56)))
    save_images(Path("today/defect"), surfaces(2, seed=2, defective=True))
    masks = torch.zeros(2, 3, 32, 64, dtype=torch.uint8)
    masks[:, :, *DEFECT] = 255
    save_images(Path("masks/defect"), masks)


def test_from_a_folder_to_overlays(photographs, fails, capsys):
    save_image_model(Path("model"))
    run("detect train --novelty --backbone model --resolution 45 --max-points 200 --alarm-rate 0.05 --out line")
    assert summary("line")["stored_points"] == 200
    assert summary("line")["backbone"]["name"] == str(Path("model").resolve())
    run("detect today --run line --label folder --masks masks --out new")
    assert "Pixel AUROC 0.9" in capsys.readouterr().out
    assert summary("new")["auroc"] == 1

    flagged = scores("new").query("anomaly == 1")["file"].tolist()
    assert sorted(path.relative_to("new/overlays").as_posix() for path in Path("new").rglob("0*.png")) == flagged
    assert Image.open("new/overlays/defect/00.png").size == (64, 32)
    with np.load("new/maps.npz") as maps:
        assert [maps[file].max() for file in scores("new")["file"]] == pytest.approx(scores("new")["score"])

    run("predict --config line/config.yaml --data.test_path today --out predicted.csv")
    assert pd.read_csv("predicted.csv")["score"].tolist() == scores("new")["score"].tolist()
    fails("export line", "cannot be exported")

    shutil.move("model", "moved")
    fails("detect today --run line", "There is no model at")
    run("detect train --run line --backbone moved --out train/again")
    run("detect train --run line --backbone moved --out train/again --overwrite")  # its overlays are no input
    assert scores("train/again").equals(scores("line"))
    save_image_model(Path("moved"), seed=1)
    fails("detect today --run line --backbone moved", "other weights")

    run("detect pumps.csv --out new --overwrite")
    assert not any(Path("new", name).exists() for name in ("overlays", "maps.npz"))


def test_the_default_backbone_finds_defects_in_a_folder_that_holds_some(photographs):
    pytest.importorskip("transformers")
    shutil.copy("today/defect/00.png", "train/odd.png")
    run("detect train --backbone --resolution 70 --alarm-rate 0.05 --out run")
    assert [path.name for path in Path("run/overlays").iterdir()] == ["odd.png"]
    assert summary("run")["backbone"]["name"] == "facebook/dinov2-small"
    assert len(summary("run")["backbone"]["revision"]) == 40


def test_bad_input_is_named_before_the_backbone_is_looked_for(photographs, fails):
    fails("detect train --backbone ./absent --masks today", "has two masks")
    Path("train/07.png").write_bytes(Path("train/07.png").read_bytes()[:300])
    fails("detect train --backbone ./absent", "07.png cannot be read")
    fails("detect pumps.csv --backbone ./absent", "give --text-column")
    assert not Path("runs").exists()


@pytest.mark.parametrize("flags", ["a --masks b", "a --resolution 99", "--backbone a", "a --backbone --encoder conv"])
def test_flags_that_would_be_ignored_are_refused(flags):
    with pytest.raises(SystemExit):
        parse(flags.split())


def test_released_abbreviations_stay_unique():
    assert parse(["a", "--r", "b"]).run == Path("b")
    assert parse(["a", "--ma", "all"]).max_points == "all"


def test_the_odd_line_of_a_log(fails):
    save_text_model(Path("model"))
    Path("app.log").write_text("\n".join(LOG))
    fails("detect app.log", "To find its odd lines, add --backbone")
    run("detect app.log --backbone model --alarm-rate 0.05 --out run")
    assert scores("run").query("anomaly == 1")["text"].tolist() == LOG[-1:]

    run("detect app.log --run run --out again")
    assert scores("again").equals(scores("run"))
    shutil.rmtree("model")
    save_text_model(Path("model"))
    fails("detect app.log --run run", "other weights")


def test_a_column_of_text_keeps_its_rows_ids_and_labels():
    save_text_model(Path("model"))
    tickets = pd.DataFrame({"id": range(22), "body": ["", *LOG], "spam": [0] * 21 + [1]})
    tickets.to_csv("tickets.csv", index=False)
    run("detect tickets.csv --backbone model --text-column body --id-column id --label spam --out run")
    assert summary("run")["auroc"] == 1
    assert scores("run")[["row", "body", "id"]].iloc[-1].tolist() == [23, LOG[-1], 21]

    tickets[1:6].to_parquet("later.parquet")
    run("detect later.parquet --run run --out later")
    assert scores("later")["body"].tolist() == LOG[:5]


def test_a_saved_run_takes_one_image_or_an_array_and_deletes_nothing_that_is_not_its_own(photographs, fails):
    save_image_model(Path("model"))
    run("detect train --novelty --backbone model --resolution 45 --alarm-rate 0.05 --out line")
    np.save("today.npy", surfaces(2, seed=2, defective=True).numpy())
    for number, source in enumerate(["today/defect", "today/defect/00.png", "today.npy"]):
        run(f"detect {source} --run line --out out{number}")
        assert scores(f"out{number}")["score"][0] == pytest.approx(scores("out0")["score"][0], rel=1e-3)
    fails("detect pumps.csv --run line", "takes images")
    with pytest.raises(ValueError, match="resolution 45"):
        LatentAnomalyDetector.load_from_checkpoint("line/model.ckpt", resolution=90)

    shutil.copytree("today/defect", "job/overlays")
    fails("detect job/overlays --run line --out job --overwrite", "holds its input")
    fails("detect today --run line --out job --overwrite", "no part of a run")
    assert len(list(Path("job/overlays").iterdir())) == 2


def test_the_saved_config_of_a_module_of_ones_own_scores_again(photographs):
    backbone = "{class_path: torch.nn.Conv2d, init_args: {in_channels: 3, out_channels: 8, kernel_size: 8, stride: 8}}"
    data = "{class_path: torch_mcde.lightning.ImageFolderDataModule, init_args: {path: train, test_path: today}}"
    Path("own.yaml").write_text(f"model:\n  backbone: {backbone}\ndata: {data}\n")
    run("detect --config own.yaml --out own")
    run("predict --config own/config.yaml --out again.csv")
    assert pd.read_csv("again.csv")["score"].tolist() == scores("own")["score"].tolist()


def test_a_csv_file_of_one_column_of_text_and_a_table_for_a_run_on_lines(fails):
    save_text_model(Path("model"))
    lines = [*LOG[:-1], "the pump runs hot hot hot hot"]
    Path("reviews.csv").write_text("\n".join(["review", *lines]))
    run("detect reviews.csv --backbone model --text-column review --out column")
    assert scores("column")["review"].tolist() == lines

    Path("app.log").write_text("\n".join(LOG))
    run("detect app.log --backbone model --out lines")
    fails("detect reviews.csv --run lines", "give --text-column")


def test_the_summary_names_the_prefix_and_the_texts_that_were_cut(capsys):
    save_text_model(Path("model"))
    Path("app.log").write_text("\n".join([*LOG, "the pump runs " * 5]))
    run("detect app.log --backbone model --prefix hot: --out run")
    Path("model/sentence_bert_config.json").write_text('{"max_seq_length": 4}')
    run("detect app.log --run run --out again")
    run("predict --config run/config.yaml --out predicted.csv")
    assert pd.read_csv("predicted.csv")["score"].tolist() == scores("run")["score"].tolist()
    said = capsys.readouterr().out
    assert said.count("cut after 16 tokens, with the rest unread: row 22.") == 2
    assert said.count("after the prefix 'hot:'") == 2


def test_a_resolution_beyond_the_limit(photographs, fails):
    fails("detect train --backbone ./absent --resolution 100000", "at most 4096")
