// The table of rows: its columns, and the order that they put the rows in.
"use strict";

const TABLE_ID_COLUMNS = 2;
const TABLE_VALUE_COLUMNS = 8; // a wider input gets its reasons instead
const REASON_COLUMNS = 3;
const REASON_SHARE = 0.05; // for any column but the oddest to be named
const ODD_SHARE = 0.2; // for a value to be highlighted
const CLICK_SLACK = 3; // the pixels that a hand may move during a click

const UNKNOWN_CELL = { value: "", number: null, expected: "nothing", share: 0 }; // as in a series with gaps

const collator = new Intl.Collator(undefined, { numeric: true });

/** Compare two keys to sort by. Numbers come before texts. */
function compareKeys(first, second) {
  if (typeof first !== typeof second) {
    return typeof first === "number" ? -1 : 1;
  }
  return typeof first === "number" ? first - second : collator.compare(first, second);
}

/** Return the cells that make a row odd. */
function reasonsOf(row) {
  return row.cells.slice(0, REASON_COLUMNS).filter((cell, index) => index === 0 || cell.share >= REASON_SHARE);
}

/** Move the headings of each table down to just under what covers it. Sticky ones would stay in their frame. */
function keepHeadingsInSight() {
  for (const table of document.querySelectorAll(".scrolls:not(.tall) > table")) {
    const dialog = table.closest("dialog");
    const cover = dialog ? dialog.getBoundingClientRect().top : byId("control").getBoundingClientRect().bottom;
    const { top, height } = table.getBoundingClientRect();
    const shift = Math.max(0, Math.min(cover - top - 1, height - table.tHead.offsetHeight));
    table.tHead.style.setProperty("--shift", `${shift}px`);
  }
}

class RowTable {
  #control;
  #dialog;
  #onSort;
  #columns; // each has a heading, a class name, `key(row)` to sort by, and `content(row)`
  #sortColumn;
  #isDescending = true;

  constructor(control, dialog, onSort) {
    this.#control = control;
    this.#dialog = dialog;
    this.#onSort = onSort;
    this.#sortColumn = {
      heading: "Score",
      className: "number",
      key: (row) => -row.rank,
      content: (row) => [row.score],
    };
    this.#columns = [this.#rowColumn(), ...this.#idColumns(), this.#sortColumn, this.#outcomeColumn()];
    if (report.unit === "image") {
      this.#columns.push({ heading: "Image", className: "thumbnail", content: (row) => [picturesOf(row)] });
    } else if (report.unit === "text" && LISTED_ROWS[0].neighbors.length) {
      this.#columns.push(this.#nearestTextColumn());
    } else if (report.listing.columns.length) {
      this.#columns.push(this.#reasonColumn(), ...this.#valueColumns());
    }
    byId("rows").tHead.append(element("tr", {}, ...this.#columns.map((column) => this.#heading(column))));
    addEventListener("resize", () => this.#markIfWide());
  }

  sorted(rows) {
    const { key } = this.#sortColumn;
    const direction = this.#isDescending ? -1 : 1;
    return [...rows].sort((first, second) => direction * compareKeys(key(first), key(second)));
  }

  draw(rows) {
    const headings = byId("rows").tHead.rows[0].cells;
    const order = this.#isDescending ? "descending" : "ascending";
    this.#columns.forEach((column, index) => {
      headings[index].ariaSort = column === this.#sortColumn ? order : null;
    });
    byId("rows").tBodies[0].replaceChildren(...rows.map((row) => this.#line(row)));
    this.#markIfWide();
    keepHeadingsInSight();
  }

  /** Where the values overflow, the odd one may be out of sight. The style then shows the reasons before them. */
  #markIfWide() {
    const table = byId("rows");
    table.classList.remove("is-wide");
    table.classList.toggle("is-wide", table.offsetWidth > byId("table-frame").clientWidth);
  }

  #heading(column) {
    const text = typed(column.heading);
    const content = column.key ? button(() => this.#sortBy(column), text) : text;
    return element("th", { scope: "col", className: column.className }, content);
  }

  #sortBy(column) {
    const startsDescending = column.className === "number";
    this.#isDescending = column === this.#sortColumn ? !this.#isDescending : startsDescending;
    this.#sortColumn = column;
    this.#onSort();
  }

  #line(row) {
    const cells = this.#columns.map(({ className, content }) => element("td", { className }, ...content(row)));
    const className = this.#control.flags(row.firstLevel) ? "is-flagged" : "";
    let pressed = null;
    const onmousedown = (event) => {
      pressed = event;
    };
    const onclick = (event) => {
      const isByMouse = pressed !== null && event.detail > 0;
      const wasDragged = isByMouse && Math.hypot(event.x - pressed.x, event.y - pressed.y) > CLICK_SLACK;
      if (!wasDragged || getSelection().isCollapsed) {
        this.#dialog.open(row); // but not at the end of a drag that selects text, to be copied
      }
    };
    return element("tr", { className, onmousedown, onclick }, ...cells);
  }

  #rowColumn() {
    const content = (row) => [element("button", { type: "button", className: "link" }, String(row.row))];
    return { heading: "Row", className: "row-number", key: (row) => row.row, content };
  }

  #idColumns() {
    const { idColumns, timeColumns, times } = report.listing;
    return idColumns.slice(0, TABLE_ID_COLUMNS).map((name, index) => ({
      heading: name,
      className: index === 0 ? "id first" : "id",
      key: (row) => (timeColumns.includes(name) ? times[row.place] : row.ids[index]),
      content: (row) => [typed(shortened(row.ids[index]))],
    }));
  }

  #outcomeColumn() {
    return {
      heading: "Outcome",
      className: "outcome",
      key: (row) => outcomeOf(row, this.#control),
      content: (row) => [badge(row, this.#control)],
    };
  }

  #nearestTextColumn() {
    const nearest = (row) => row.neighbors[0]?.name ?? "";
    const content = (row) => [typed(nearest(row))];
    return { heading: "Nearest with a low score", className: "nearest", key: nearest, content };
  }

  #valueColumns() {
    if (report.listing.columns.length > TABLE_VALUE_COLUMNS) {
      return [];
    }
    return report.listing.columns.map((name, position) => {
      const cellOf = (row) => row.cells.find((cell) => cell.column === position) ?? UNKNOWN_CELL;
      return {
        heading: name,
        className: "value",
        key: (row) => cellOf(row).number ?? cellOf(row).value,
        content: (row) => this.#valueOverExpected(cellOf(row)),
      };
    });
  }

  #valueOverExpected(cell) {
    const value = element(cell.share >= ODD_SHARE ? "mark" : "span", {}, typed(brief(cell)));
    return [value, element("small", {}, "exp. ", typed(cell.expected))];
  }

  #reasonColumn() {
    const phrase = (cell) => {
      const expected = cell.value === cell.expected ? [] : [" expected ", typed(cell.expected)];
      const value = element("mark", {}, typed(brief(cell)));
      return element("span", { className: "reason" }, typed(cell.name), " ", value, element("small", {}, ...expected));
    };
    return {
      heading: "Why it is odd",
      className: "reasons",
      key: (row) => row.cells[0]?.name ?? "",
      content: (row) => reasonsOf(row).map(phrase),
    };
  }
}
