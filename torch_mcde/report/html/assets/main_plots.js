// Starts the plots.
"use strict";

function startPlots({ control, dialog }) {
  if (report.timeline) {
    new EventTable(control, new Timeline(control, dialog));
  }
  control.watch(() => drawHistogram(control));
  if (report.map) {
    new RowMap(control, dialog);
  }
  if (report.curves) {
    control.watch(() => drawCurves(control));
  }
}

startPlots(page);
