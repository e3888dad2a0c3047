"""Readings over time, each scored in its context.

- `scorer.SeriesScorer` is what users hold. It has a model for each series, and one calibration.
- `model` fits and scores one series. Its `baseline` takes off what the `calendar` explains, and its views look at the
  rest: as `windows` of two lengths, and as `singles`. Each view has a `store`, onto which the chain takes its step.
- `plan` settles the window and the baselines before a fit, and `scored` joins the results of all series.
- `relations` predicts each column from the others, for `singles`. `stillness` finds a stuck column.
- `grid` puts readings into evenly spaced slots, and `window_length` chooses the window.
- `statistics` has the medians and spreads that these share.
- `events` joins flagged readings, `notes` words what a fit did, and `packing` saves the models.
"""
