// The table of the events at the present alarm rate.
"use strict";

const FIRST_EVENTS = 5; // shown until the reader asks for all

class EventTable {
  #control;
  #timeline;
  #showsAll = false;

  constructor(control, timeline) {
    this.#control = control;
    this.#timeline = timeline;
    byId("more-events").onclick = () => {
      this.#showsAll = !this.#showsAll;
      this.#draw();
    };
    control.watch(() => this.#draw());
  }

  #draw() {
    const { count, highest } = report.timeline.events[this.#control.level];
    const shown = this.#showsAll ? highest : highest.slice(0, FIRST_EVENTS);
    byId("event-count").textContent = formatCount(count);
    byId("events").tBodies[0].replaceChildren(...shown.map((event) => this.#line(event)));
    byId("events-frame").hidden = count === 0;
    byId("more-events").hidden = highest.length <= FIRST_EVENTS;
    byId("more-events").textContent = this.#showsAll ? "Show fewer" : `Show all ${highest.length}`;

    const isCut = highest.length < count;
    const note = `Of ${countOf(count, "event")}, the highest ${highest.length} are listed and shaded.`;
    byId("events-note").textContent = isCut ? `${note} All those of the run are in events.csv.` : "";
  }

  #line(event) {
    const isDrawn = this.#timeline.canShow(event);
    const when = isDrawn ? element("button", { type: "button", className: "link" }, event.when) : event.when;
    const names = event.seriesName === null ? [] : [element("td", {}, typed(event.seriesName))];
    const columns = event.columns.map(([name, share]) =>
      element("span", { className: "reason" }, typed(name), " ", element("small", {}, share)),
    );
    return element(
      "tr",
      { onclick: isDrawn ? () => this.#timeline.show(event) : null },
      element("td", {}, when),
      ...names,
      element("td", { className: "minor" }, formatCount(event.flagged)),
      element("td", { className: "peak" }, event.score),
      element("td", {}, ...columns),
    );
  }
}
