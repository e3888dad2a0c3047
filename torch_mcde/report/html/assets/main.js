// Starts what needs no Plotly, so that it shows while Plotly loads.
"use strict";

const page = {};
page.control = new Control();
page.dialog = new RowDialog(page.control);
page.listing = new Listing(page.control, page.dialog);
addEventListener("scroll", keepHeadingsInSight, { capture: true }); // also that of the dialog
addEventListener("resize", keepHeadingsInSight);
if (report.anomalies !== null) {
  showOutcomes(page.control, page.listing);
}
