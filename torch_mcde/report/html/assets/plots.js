// What all plots share. Plotly reads markup in its texts, so no user's text may go into one.
"use strict";

const pageStyle = getComputedStyle(document.documentElement);
const COLOR_NAMES = ["plain", "expected", "alarm", "event", "label", "ink", "muted", "rule"];
const COLORS = Object.fromEntries(COLOR_NAMES.map((name) => [name, pageStyle.getPropertyValue(`--${name}`)]));
const LEGEND_ABOVE = { orientation: "h", traceorder: "normal", x: 0, y: 1, yanchor: "bottom" };
const THRESHOLD_LINE = { color: COLORS.ink, width: 1.5, dash: "dash" };

function axis(title, options = {}) {
  return {
    title: { text: title, standoff: 8 },
    gridcolor: COLORS.rule,
    zeroline: false,
    automargin: true,
    fixedrange: true,
    ...options,
  };
}

/** Draw a plot in an element, or redraw it. */
function drawPlot(node, traces, layout) {
  const defaults = {
    font: { family: pageStyle.fontFamily, size: 12, color: COLORS.muted },
    margin: { t: 8, r: 12, b: 40, l: 48 },
    legend: { ...LEGEND_ABOVE, itemclick: false, itemdoubleclick: false }, // a click would hide flagged rows
    hovermode: "closest",
    dragmode: false,
  };
  const config = { displayModeBar: false, responsive: true, showTips: false, doubleClick: false };
  Plotly.react(node, traces, { ...defaults, ...layout }, config);
}
