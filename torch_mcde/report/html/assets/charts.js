// The histogram, the map, and with labels the curves.
"use strict";

const MANY_POINTS = 500; // above this, the map's markers shrink
const FEW_IN_A_BAR = 6; // below this, Plotly would count in halves
const LOG_FLOOR = 0.7; // below 1, so that a bar of one row shows

function drawHistogram(control) {
  const { edges, totals, flagged, isCut, isLog } = report.histogram;
  const flaggedCounts = flagged[control.level];
  const otherCounts = totals.map((total, bar) => total - flaggedCounts[bar]);
  const centres = totals.map((_, bar) => (edges[bar] + edges[bar + 1]) / 2);
  const bars = (name, counts, color) => ({
    type: "bar",
    name,
    x: centres,
    y: counts,
    marker: { color },
    hovertemplate: `%{y:,} ${name}, near %{x:.4~g}<extra></extra>`,
  });

  const shapes = [];
  const { threshold } = control.figures;
  byId("threshold-note").hidden = threshold === null;
  if (threshold !== null) {
    const x = isCut ? Math.min(threshold, edges.at(-1)) : threshold; // the last bar holds all higher scores
    shapes.push({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: THRESHOLD_LINE });
  }
  const logRange = [Math.log10(LOG_FLOOR), Math.log10(1.2 * Math.max(...totals))];
  const wholeTicks = Math.max(...totals) < FEW_IN_A_BAR ? { dtick: 1 } : {};
  const scale = isLog ? { type: "log", dtick: 1, range: logRange } : wholeTicks;
  const traces = [bars("not flagged", otherCounts, COLORS.plain), bars("flagged", flaggedCounts, COLORS.alarm)];
  drawPlot(byId("histogram"), traces, {
    barmode: "stack",
    bargap: 0.08,
    xaxis: axis("score"),
    yaxis: axis(`${report.unit}s`, scale),
    shapes,
  });
}

class RowMap {
  #x = unpack(report.map.x);
  #y = unpack(report.map.y);
  #places = unpack(report.map.places);
  #rows = unpack(report.map.rows);
  #firstLevels = unpack(report.map.firstLevels);
  #labels = unpack(report.map.labels);

  constructor(control, dialog) {
    control.watch(() => this.#draw(control));
    byId("map").on("plotly_click", ({ points }) => dialog.openIfListed(points[0].customdata));
  }

  #draw(control) {
    const flagged = indicesWhere(this.#x, (index) => control.flags(this.#firstLevels[index]));
    const others = indicesWhere(this.#x, (index) => !control.flags(this.#firstLevels[index]));
    const missed = others.filter((index) => this.#labels[index]);
    const sizeOf = (points) => (points.length > MANY_POINTS ? 4 : 6);
    const traces = [
      this.#points("not flagged", others, { color: COLORS.plain, size: sizeOf(others), opacity: 0.55 }),
      this.#points("flagged", flagged, { color: COLORS.alarm, size: sizeOf(flagged) }),
      this.#points("missed", missed, { color: COLORS.label, size: 11, symbol: "circle-open" }),
    ];
    const titles = report.map.hasOneColumn
      ? ["standardised value", "score"]
      : ["principal component 1", "principal component 2"];
    drawPlot(byId("map"), traces, { xaxis: axis(titles[0]), yaxis: axis(titles[1]), showlegend: true });
    byId("map-note").textContent = this.#note(flagged.length, others.length, control.figures.flagged);
  }

  #points(name, indices, marker) {
    return {
      mode: "markers",
      name,
      marker,
      x: pick(this.#x, indices),
      y: pick(this.#y, indices),
      text: pick(this.#rows, indices),
      customdata: pick(this.#places, indices),
      hovertemplate: "row %{text}<extra></extra>",
    };
  }

  #note(shownFlagged, shownOthers, flagged) {
    if (this.#x.length === report.rows) {
      return `All ${countOf(report.rows, report.unit)}.`;
    }
    const others = `${formatCount(shownOthers)} of ${formatCount(report.rows - flagged)} others`;
    return `Shows ${formatCount(shownFlagged)} of ${countOf(flagged, `flagged ${report.unit}`)}, and ${others}.`;
  }
}

function drawCurves(control) {
  const { flagged, caught, falseAlarms } = control.figures;
  const recall = unpack(report.curves.recall);
  const anomalyShare = report.anomalies / report.rows;
  drawCurve(byId("roc"), {
    titles: ["labelled normal that are flagged", "anomalies caught"],
    curve: { x: unpack(report.curves.falseAlarmRate), y: recall },
    guessing: [0, 1],
    dot: { x: [falseAlarms / (report.rows - report.anomalies)], y: [caught / report.anomalies] },
  });
  drawCurve(byId("precision"), {
    titles: ["anomalies caught", "flags that are anomalies"],
    curve: { x: recall, y: unpack(report.curves.precision) },
    guessing: [anomalyShare, anomalyShare],
    dot: { x: [caught / report.anomalies], y: [flagged ? caught / flagged : null] },
  });
}

function drawCurve(node, { titles, curve, guessing, dot }) {
  const hovertemplate = "%{x:.1%}, %{y:.1%}<extra></extra>";
  const shares = { range: [-0.03, 1.03], tickformat: ".0%", dtick: 0.25 };
  const traces = [
    { mode: "lines", x: [0, 1], y: guessing, line: { color: COLORS.muted, width: 1, dash: "dot" }, hoverinfo: "skip" },
    { mode: "lines", ...curve, line: { color: COLORS.plain }, hovertemplate },
    { mode: "markers", ...dot, marker: { color: COLORS.alarm, size: 10 }, hovertemplate },
  ];
  drawPlot(node, traces, { xaxis: axis(titles[0], shares), yaxis: axis(titles[1], shares), showlegend: false });
}
