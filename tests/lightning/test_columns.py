"""A detector that is fitted on a table knows its columns: their names, and which are categories."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from lightning.pytorch import seed_everything

from tests.lightning.runs import QUIET, trainer
from torch_mcde import OutlierScorer
from torch_mcde.lightning import LatentAnomalyDetector, TableDataModule
from torch_mcde.outliers.columns import columns_of
from torch_mcde.report.reasons import phrases
from torch_mcde.tables import read_table

pytestmark = QUIET


def pumps(rows=800):
    """Row 0 has a blank site, row 1 a wild heat, and row 2 the readings of the other site."""
    rng = np.random.default_rng(0)
    site = rng.choice(["North", "South"], rows, p=[0.7, 0.3])
    frame = pd.DataFrame({"site": site} | {name: rng.normal(size=rows) + 20 * (site == "South") for name in "abc"})
    frame["heat"] = rng.normal(50, 1, rows)
    frame.loc[0] = [None, 0, 0, 0, 50]
    frame.loc[1, "heat"] = 80
    frame.loc[2] = ["North", 20, 20, 20, 50]
    return frame.round(3)


def fitted(data, encoder):
    seed_everything(0, verbose=False)
    detector = LatentAnomalyDetector(encoder, scorer=OutlierScorer(), holdout=0)
    trainer(max_epochs=10).fit(detector, datamodule=data)
    return detector


@pytest.fixture(scope="module", params=["none", "mlp"])
def run(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("pumps") / "pumps.csv"
    frame = pumps()
    frame.assign(heat=frame["heat"].astype(str) + " kg").to_csv(path, index=False)
    data = TableDataModule(path)
    return fitted(data, request.param), data.train_table


def test_a_blank_category_counts_for_less_than_a_wild_number(run):
    detector, _ = run
    scores = detector.fitted_scores()["score"]
    assert scores.argmax() == 1
    assert scores[0] - scores.median() < (scores[1] - scores.median()) / 2


def reasons_for(detector, table, places):
    explainer = detector.score_all(table.values).explainer
    return phrases(table, places, explainer.explain(table.values[places], columns_of(table.schema), 3))


def test_reasons_give_the_rows_own_value_and_the_expected_one_in_the_users_units(run):
    detector, table = run
    reasons = reasons_for(detector, table, [1, 2])
    assert reasons[1].startswith("heat: 80 kg, expected ")
    assert reasons[2].startswith("site: North, expected South (")


def test_a_category_that_was_never_seen_is_flagged_and_named(run, tmp_path):
    detector, table = run
    (tmp_path / "later.csv").write_text("heat,site,a,b,c\n50 kg,North,0,0,0\n50 kg,Moon,0,0,0\n")
    later = read_table(tmp_path / "later.csv", columns=table.schema)
    assert detector.score(later.values)["anomaly"].tolist() == [False, True]
    assert reasons_for(detector, later, [1])[1].startswith("site: Moon, expected North (")


def test_a_reloaded_detector_reads_a_frame_by_name(run):
    detector, table = run
    reloaded = LatentAnomalyDetector(**detector.hparams)
    reloaded.load_state_dict(detector.state_dict())
    frame = pumps()[:20]
    torch.testing.assert_close(reloaded(frame[frame.columns[::-1]]), detector(table.values[:20]))


def test_the_data_module_takes_frames(tmp_path):
    frame = pumps().assign(fault=np.arange(800) == 1)
    frame.to_csv(tmp_path / "pumps.csv", index=False)
    from_file = TableDataModule(tmp_path / "pumps.csv", label="fault").test_table
    from_frames = TableDataModule(frame.drop(columns="fault"), test_path=pl.from_pandas(frame), label="fault")
    assert from_frames.test_table.names == from_file.names
    torch.testing.assert_close(from_frames.test_table.values, from_file.values, check_dtype=False)
    assert torch.equal(from_frames.test_table.labels, from_file.labels)


def test_rows_that_a_hook_has_changed_are_not_taken_for_the_tables():
    class Doubled(TableDataModule):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [2 * batch[0]]

    detector = fitted(Doubled(pumps()), "none")
    with pytest.raises(ValueError, match="fitted on tensors"):
        detector(pumps())
