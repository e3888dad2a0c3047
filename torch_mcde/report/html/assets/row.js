// One listed row: its parts, which the table and the gallery share, and the dialog that shows all of it.
"use strict";

const LISTED_ROWS = report.listing.rows.map((row) => ({ ...row, cells: row.cells.map(readCell) }));

function readCell([column, value, number, expected, share]) {
  return { column, name: report.listing.columns[column], value, number, expected, share };
}

/** Return a cell's value, or a neighbour's, without the last of the 14 or more digits that only a computer writes. */
function brief(cell, value = cell.value) {
  const [, whole, decimals, rest] = value.match(/^(\D*[\d,]+\.)(\d+)(.*)$/) ?? [];
  if (cell.number === null || whole === undefined || (whole + decimals).replace(/\D/g, "").length < 14) {
    return value;
  }
  const kept = Math.max(decimals.search(/[1-9]/) + 5, cell.expected.match(/\.(\d+)/)?.[1].length ?? 0);
  return kept < decimals.length ? `${whole}${decimals.slice(0, kept)}…${rest}` : value;
}

/** Return what the present alarm rate makes of a row. An unflagged row is not known to be normal. */
function outcomeOf(row, control) {
  if (control.flags(row.firstLevel)) {
    if (row.isAnomaly === null) {
      return "flagged";
    }
    return row.isAnomaly ? "caught" : "false alarm";
  }
  return row.isAnomaly ? "missed" : "not flagged";
}

function badge(row, control) {
  const outcome = outcomeOf(row, control);
  return element("span", { className: `badge ${outcome.replace(" ", "-")}` }, outcome);
}

function picture(url, alt) {
  const isTiny = url.startsWith("data:image/png");
  return element("img", { src: url, alt, className: isTiny ? "tiny" : "" });
}

/** Return a row's image, and beside it its overlay if there is one. */
function picturesOf(row) {
  const { images, overlays } = report.listing;
  const pictures = [picture(images[row.place], `The image of row ${row.row}`)];
  if (row.place in overlays) {
    pictures.push(picture(overlays[row.place], "The same, tinted where it is odd"));
  }
  return element("span", { className: "pictures" }, ...pictures);
}

class RowDialog {
  #dialog = byId("row");
  #control;

  constructor(control) {
    this.#control = control;
    byId("close-row").onclick = () => this.#dialog.close();
    this.#dialog.onclick = (event) => {
      const box = this.#dialog.getBoundingClientRect();
      const isInside = event.x >= box.left && event.x <= box.right && event.y >= box.top && event.y <= box.bottom;
      if (event.target === this.#dialog && !isInside) {
        this.#dialog.close();
      }
    };
  }

  open(row) {
    byId("row-title").replaceChildren(`Row ${row.row} `, badge(row, this.#control));
    const parts = [this.#facts(row)];
    if (report.unit === "image") {
      parts.push(picturesOf(row));
    }
    if (row.cells.length) {
      parts.push(...this.#values(row));
    } else if (row.neighbors.length) {
      parts.push(...this.#neighbors(row));
    }
    byId("row-body").replaceChildren(...parts);
    this.#dialog.showModal();
  }

  openIfListed(place) {
    const row = LISTED_ROWS.find((listed) => listed.place === place);
    if (row) {
      this.open(row);
    }
  }

  #facts(row) {
    const { idColumns, moreIdColumns } = report.listing;
    const facts = [
      ...idColumns.map((name, index) => [typed(name), typed(row.ids[index])]),
      ["Score", `${row.score}, in place ${formatCount(row.rank)} of ${formatCount(report.rows)}`],
      ["p-value", `${row.pValue}: about the share of normal ${report.unit}s that score as high`],
    ];
    if (moreIdColumns) {
      facts.push(["In scores.csv", countOf(moreIdColumns, "more column")]);
    }
    const items = facts.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
    return element("dl", { className: "facts" }, ...items);
  }

  /** Return a table with a line for each column: the row's value, the expected one, and those of its neighbours. */
  #values(row) {
    const headings = ["Column", "Value", "Expected", "Share"].map((text) => element("th", { scope: "col" }, text));
    const neighborHeadings = row.neighbors.map((neighbor) =>
      element("th", { scope: "col", className: "neighbor" }, ...this.#nameOf(neighbor)),
    );
    const lines = row.cells.map((cell, index) =>
      element(
        "tr",
        {},
        element("th", { scope: "row" }, typed(cell.name)),
        element("td", {}, element("b", {}, typed(cell.value))),
        element("td", {}, typed(cell.expected)),
        element("td", { className: "share" }, element("meter", { value: cell.share }), formatShare(cell.share)),
        ...row.neighbors.map(({ values }) =>
          element("td", { className: "neighbor" }, typed(brief(cell, values[index]))),
        ),
      ),
    );
    const head = element("thead", {}, element("tr", {}, ...headings, ...neighborHeadings));
    const table = element("table", {}, head, element("tbody", {}, ...lines));

    const notes = ["The share is a column's part in the difference from what was expected."];
    if (row.neighbors.length && report.timeline) {
      notes.push("On the right is the reading at the same place in the most similar stretch.");
    } else if (row.neighbors.length) {
      notes.push("On the right are the nearest rows among those with low scores.");
    }
    if (row.cells.length < report.listing.columns.length) {
      notes.push(`These are the oddest ${row.cells.length} of ${formatCount(report.listing.columns.length)} columns.`);
    }
    return [element("div", { className: "scrolls" }, table), element("p", { className: "note" }, notes.join(" "))];
  }

  /** Return the neighbours of an image or a text, which has no columns to compare. */
  #neighbors(row) {
    const items = row.neighbors.map((neighbor) => {
      const url = report.listing.images[neighbor.place];
      const pictures = url ? [picture(url, `The image of row ${neighbor.row}`)] : [];
      return element("li", {}, ...pictures, ...this.#nameOf(neighbor));
    });
    return [
      element("h3", {}, `The nearest ${report.unit}s among those with low scores`),
      element("ul", { className: "neighbors" }, ...items),
    ];
  }

  #nameOf(neighbor) {
    if (neighbor.row === null) {
      return ["A fitted row"];
    }
    const names = neighbor.name === null ? [] : [typed(neighbor.name)];
    return [element("span", {}, `Row ${neighbor.row}`), ...names];
  }
}
