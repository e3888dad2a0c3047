// The flags against the labels: four counts, which lead to their rows.
"use strict";

function showOutcomes(control, listing) {
  control.watch(() => {
    const { caught, falseAlarms } = control.figures;
    byId("outcome-caught").textContent = formatCount(caught);
    byId("outcome-missed").textContent = formatCount(report.anomalies - caught);
    byId("outcome-false").textContent = formatCount(falseAlarms);
    byId("outcome-rest").textContent = formatCount(report.rows - report.anomalies - falseAlarms);
  });
  for (const link of byId("outcomes").querySelectorAll("button")) {
    link.onclick = () => listing.reveal(link.dataset.filter);
  }
}
