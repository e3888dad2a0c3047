// The timeline: a track for each column and one for the score, which zoom together.
"use strict";

/** Return the format that shows all the digits of a column's readings, but no noise of float32. */
function formatOf(values) {
  const isFloat32 = values.every((value) => Object.is(Math.fround(value), value));
  return isFloat32 && values.some((value) => value % 1) ? ",.7~r" : ",.15~r";
}
const MOST_MARKS = 1500; // flagged readings in one track; more would make the control slow
const LABEL_HEIGHT = 0.05; // of the score's track

/** Return a time as Plotly takes it. It would move a date that is a number into the viewer's time zone. */
function toAxis(time) {
  return report.timeline.areDates ? new Date(time).toISOString().slice(0, -1) : time;
}

function fromAxis(position) {
  if (!report.timeline.areDates) {
    return position;
  }
  const [day, clock = "00:00"] = position.split(/[ T]/);
  return Date.parse(`${day}T${clock.includes(":") ? clock : `${clock}:00`}Z`);
}

/** The readings that the page holds of one series. */
class Readings {
  constructor(data) {
    this.times = unpack(data.times);
    this.positions = Array.from(this.times, toAxis);
    this.scores = unpack(data.scores);
    this.places = unpack(data.places);
    this.rows = unpack(data.rows);
    this.firstLevels = unpack(data.firstLevels);
    this.values = data.values.map(unpack);
    this.expected = data.expected.map(unpack);
    this.breaks = new Set(data.breaks);
  }

  get span() {
    return [this.times[0], this.times.at(-1)];
  }

  /** Return the indices within a span of time, and the one on each side, to which the lines go on. */
  within([from, to]) {
    const { times } = this;
    return indicesWhere(times, (index) => (times[index + 1] ?? to) >= from && (times[index - 1] ?? from) <= to);
  }

  /** Return the points of a line through some readings, broken at the gaps. */
  line(values, indices) {
    const broken = indices.flatMap((index) => (this.breaks.has(index) ? [null, index] : [index]));
    return {
      x: broken.map((index) => this.positions[index] ?? null),
      y: broken.map((index) => values[index] ?? null),
    };
  }
}

/** Return a trace that shades spans of time, up to a share of the track's height. */
function bands(spans, height, color) {
  return {
    mode: "lines",
    x: spans.flatMap(([from, to]) => [...[from, from, to, to, from].map(toAxis), null]),
    y: spans.flatMap(() => [0, height, height, 0, 0, null]),
    fill: "toself",
    fillcolor: color,
    line: { color, width: 2, simplify: false }, // so that a span of one reading shows
    hoverinfo: "skip",
  };
}

class Timeline {
  #control;
  #tracks; // the plots, with the score's last
  #series;
  #readings;
  #view; // the span of time that is shown

  constructor(control, dialog) {
    this.#control = control;
    const titles = [...report.timeline.columns.map(typed), "Score"];
    this.#tracks = titles.map((title) => {
      const plot = element("div", { className: "plot" });
      byId("tracks").append(element("div", {}, element("h3", {}, title), plot));
      return plot;
    });
    byId("series").append(...report.timeline.series.map(({ name, number }) => new Option(name ?? "", number)));
    byId("series").onchange = () => {
      this.#choose(Number(byId("series").value));
      this.#draw();
    };
    byId("zoom-out").onclick = () => this.#zoom(this.#readings.span);

    this.#choose(report.timeline.series[0].number);
    control.watch(() => this.#draw());
    for (const plot of this.#tracks) {
      plot.on("plotly_relayout", (change) => this.#followDrag(change));
      plot.on("plotly_click", ({ points }) => dialog.openIfListed(points[0].customdata));
    }
  }

  canShow(event) {
    return report.timeline.series.some(({ number }) => number === event.series);
  }

  /** Zoom in on an event. */
  show(event) {
    this.#choose(event.series);
    this.#zoom(event.view);
    byId("tracks").scrollIntoView({ block: "nearest" });
  }

  #choose(number) {
    this.#series = report.timeline.series.find((series) => series.number === number);
    this.#readings = new Readings(this.#series.readings);
    this.#view = this.#readings.span;
    byId("series").value = number;
  }

  #zoom(view) {
    this.#view = view;
    this.#draw();
  }

  #followDrag(change) {
    if ("xaxis.range[0]" in change && "xaxis.range[1]" in change) {
      this.#zoom([change["xaxis.range[0]"], change["xaxis.range[1]"]].map(fromAxis));
    }
  }

  #draw() {
    const { scores, values, expected, firstLevels, span } = this.#readings;
    const visible = this.#readings.within(this.#view);
    const flagged = visible.filter((index) => this.#control.flags(firstLevels[index]));
    const marked = flagged.sort((first, second) => scores[second] - scores[first]).slice(0, MOST_MARKS);

    values.forEach((column, track) => {
      const expectation = this.#line(expected[track], visible, "expected", COLORS.expected, ",.8~r");
      const format = formatOf(column);
      const line = this.#line(column, visible, "reading", COLORS.plain, format);
      const traces = [expectation, line, this.#marks(column, marked, format)];
      this.#drawTrack(this.#tracks[track], traces, []);
    });
    this.#drawScores(visible, marked);
    byId("zoom-out").disabled = this.#view.every((time, side) => time === span[side]);
    byId("timeline-note").textContent = this.#note(marked.length);
  }

  #drawScores(visible, marked) {
    const { scores } = this.#readings;
    const traces = [this.#line(scores, visible, "score", COLORS.muted), this.#marks(scores, marked)];
    if (this.#series.labelled) {
      traces.push(bands(this.#series.labelled.spans, LABEL_HEIGHT, COLORS.label));
    }
    const y = this.#control.figures.threshold;
    const threshold = { type: "line", xref: "paper", x0: 0, x1: 1, yref: "y2", y0: y, y1: y, line: THRESHOLD_LINE };
    this.#drawTrack(this.#tracks.at(-1), traces, y === null ? [] : [threshold]);
  }

  /** The bands use the first y axis, which is hidden, so that they lie beneath the curves on the second. */
  #drawTrack(plot, traces, shapes) {
    const events = report.timeline.events[this.#control.level].highest;
    const spans = events.filter((event) => event.series === this.#series.number).map((event) => event.span);
    const type = report.timeline.areDates ? "date" : "linear";
    const showticklabels = plot === this.#tracks.at(-1);
    const range = this.#view.map(toAxis);
    drawPlot(plot, [bands(spans, 1, COLORS.event), ...traces], {
      xaxis: axis("", { type, range, showticklabels, fixedrange: false, automargin: false, tickangle: 0 }),
      yaxis: axis("", { range: [0, 1], visible: false }),
      yaxis2: axis("", { overlaying: "y", automargin: false, tickmode: "auto", nticks: 5 }),
      margin: { t: 4, r: 8, b: showticklabels ? 36 : 6, l: 52 },
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger must scroll the page
      showlegend: false,
      shapes,
    });
  }

  #line(values, indices, name, color, format = ",.5~r") {
    return {
      mode: "lines",
      ...this.#readings.line(values, indices),
      yaxis: "y2",
      line: { color, width: 1.2 },
      hovertemplate: `%{x}<br>${name} %{y:${format}}<extra></extra>`,
    };
  }

  #marks(values, indices, format = ",.5~r") {
    const { positions, rows, places } = this.#readings;
    return {
      mode: "markers",
      x: pick(positions, indices),
      y: pick(values, indices),
      yaxis: "y2",
      text: pick(rows, indices),
      customdata: pick(places, indices),
      marker: { color: COLORS.alarm, size: 5 },
      hovertemplate: `%{x}<br>row %{text}: %{y:${format}}<extra></extra>`,
    };
  }

  #note(marked) {
    const { length, flagged, labelled } = this.#series;
    const held = this.#readings.times.length;
    const notes = [];
    if (marked < flagged[this.#control.level]) {
      const total = countOf(flagged[this.#control.level], "flagged reading");
      notes.push(`This view marks ${formatCount(marked)} of the series' ${total}, the highest first.`);
    }
    if (held < length) {
      const kept = "the extremes of each stretch, the highest scores, and some around the highest events";
      notes.push(`The lines go through ${formatCount(held)} of ${countOf(length, "reading")}: ${kept}.`);
    }
    if (labelled && labelled.spans.length < labelled.count) {
      const total = countOf(labelled.count, "labelled span");
      notes.push(`Of ${total}, only the first ${formatCount(labelled.spans.length)} are drawn.`);
    }
    return notes.join(" ");
  }
}
