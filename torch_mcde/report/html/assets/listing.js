// Which of the listed rows are shown, and whether in the table or in the gallery.
"use strict";

const FIRST_ROWS = 12; // shown until the reader asks for all
const LAST_BITS = 2 * Number.EPSILON; // by which two spellings of a number may differ

/** Buttons of which one is pressed. */
class Choices {
  #buttons;
  #onChange;

  constructor(node, labels, onChange) {
    this.#onChange = onChange;
    this.#buttons = new Map(
      Object.entries(labels).map(([name, text]) => [name, button(() => this.choose(name), text)]),
    );
    node.append(...this.#buttons.values());
    this.#press(Object.keys(labels)[0]);
  }

  choose(name) {
    this.#press(name);
    this.#onChange();
  }

  #press(chosen) {
    this.chosen = chosen;
    this.#buttons.forEach((node, name) => {
      node.ariaPressed = name === chosen;
    });
  }
}

/** Return the filters by name. Each has a test of a row, and the number of all rows that pass it. */
function filtersFor(control) {
  const hasOutcome = (outcome) => (row) => outcomeOf(row, control) === outcome;
  const filters = {
    all: { label: "All", passes: () => true, total: () => report.rows },
    flagged: { label: "Flagged", passes: (row) => control.flags(row.firstLevel), total: () => control.figures.flagged },
  };
  if (report.anomalies === null) {
    return filters;
  }
  return {
    ...filters,
    caught: { label: "Caught", passes: hasOutcome("caught"), total: () => control.figures.caught },
    missed: { label: "Missed", passes: hasOutcome("missed"), total: () => report.anomalies - control.figures.caught },
    falseAlarms: { label: "False alarms", passes: hasOutcome("false alarm"), total: () => control.figures.falseAlarms },
  };
}

/** Return what a word may mean as a number: with a decimal point or comma, and with any unit. */
function numbersIn(word) {
  const [, before, digits, after] = word.match(/^([^\p{L}\d.,]*)([\d.,']+(?:e[-+]?\d+)?)(\D*)$/u) ?? [];
  if (digits === undefined || !/\d/.test(digits)) {
    return [];
  }
  const factor = (/[-−(]/.test(before) ? -1 : 1) * (after === "k" ? 1000 : 1);
  const spellings = [digits.replace(/[,']/g, ""), digits.replace(/[.']/g, "").replace(",", ".")];
  const numbers = spellings.map((spelling) => factor * Number(spelling));
  return after === "%" ? [...numbers, ...numbers.map((number) => number / 100)] : numbers;
}

/** Return a test of whether a row's number, ids, values or reasons hold every word of a query. */
function searchFor(query) {
  const lowered = query.toLowerCase();
  const [phrase = "", number] = lowered.match(/\b(?:row|line)\s*#?(\d[\d,]*)(?!\S)/) ?? [];
  const words = lowered.replace(phrase, " ").split(/\s+/);
  return (row) => {
    const numbers = row.cells.filter((cell) => cell.number !== null);
    const values = row.cells.map((cell) => cell.value);
    const ungrouped = numbers.map((cell) => cell.value.replaceAll(",", ""));
    const oddColumns = reasonsOf(row).map((cell) => cell.name);
    const text = [row.row, ...row.ids, ...values, ...ungrouped, ...oddColumns].join("\n").toLowerCase();
    const isValue = (wanted) => numbers.some((cell) => Math.abs(cell.number - wanted) <= LAST_BITS * Math.abs(wanted));
    const isNamedRow = !phrase || row.row === Number(number.replaceAll(",", "")) || text.includes(phrase);
    return isNamedRow && words.every((word) => text.includes(word) || numbersIn(word).some(isValue));
  };
}

class Listing {
  #control;
  #dialog;
  #table;
  #filters;
  #filterChoices;
  #viewChoices = null;
  #showsAll = false;

  constructor(control, dialog) {
    const draw = () => this.#draw();
    this.#control = control;
    this.#dialog = dialog;
    this.#table = new RowTable(control, dialog, draw);
    this.#filters = filtersFor(control);
    const labels = Object.fromEntries(Object.entries(this.#filters).map(([name, { label }]) => [name, label]));
    this.#filterChoices = new Choices(byId("filters"), labels, draw);
    if (report.unit === "image") {
      this.#viewChoices = new Choices(byId("views"), { gallery: "Gallery", table: "Table" }, draw);
    }

    byId("search").oninput = draw;
    byId("more-rows").onclick = () => {
      this.#showsAll = !this.#showsAll;
      draw();
      byId("listing").scrollIntoView({ block: "nearest" });
    };
    control.watch(draw);
  }

  /** Bring the rows that pass a filter into view. */
  reveal(filterName) {
    byId("search").value = "";
    this.#filterChoices.choose(filterName);
    byId("listing").scrollIntoView();
  }

  #draw() {
    const filter = this.#filters[this.#filterChoices.chosen];
    const passing = LISTED_ROWS.filter(filter.passes);
    const found = this.#table.sorted(passing.filter(searchFor(byId("search").value)));
    const shown = this.#showsAll ? found : found.slice(0, FIRST_ROWS);

    const showsGallery = this.#viewChoices?.chosen === "gallery";
    if (this.#viewChoices) {
      drawGallery(showsGallery ? shown : [], this.#control, this.#dialog);
    }
    this.#table.draw(showsGallery ? [] : shown);
    byId("table-frame").hidden = showsGallery;
    byId("no-rows").hidden = found.length > 0;
    byId("more-rows").hidden = found.length <= FIRST_ROWS;
    byId("more-rows").textContent = this.#showsAll ? "Show fewer" : `Show all ${formatCount(found.length)}`;
    byId("listing-note").textContent = this.#note(passing.length, filter.total());
  }

  #note(listed, total) {
    if (listed === total) {
      return "";
    }
    const share = `${formatCount(listed)} of these ${countOf(total, report.unit)}`;
    return `The page lists and searches only ${share}. All are in scores.csv.`;
  }
}
