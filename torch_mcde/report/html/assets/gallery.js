// The listed images as cards.
"use strict";

function drawGallery(rows, control, dialog) {
  const card = (row) => {
    const name = typed(shortened(row.ids[0] ?? `Row ${row.row}`));
    const figures = element("span", { className: "figures" }, badge(row, control), `score ${row.score}`);
    return button(() => dialog.open(row), picturesOf(row), name, figures);
  };
  byId("gallery").replaceChildren(...rows.map(card));
}
