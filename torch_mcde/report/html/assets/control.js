// The control for the alarm rate. A level is a place in `report.levels`.
"use strict";

class Control {
  #slider = byId("rate");
  #listeners = [];
  #frame = null;

  constructor() {
    this.#slider.oninput = () => this.#changed();
    byId("reset").onclick = () => {
      this.#slider.value = report.runLevel;
      this.#slider.focus();
      this.#changed();
    };
    this.#showFigures();
  }

  get level() {
    return this.#slider.valueAsNumber;
  }

  /** The rate, the threshold and the counts of the present level. */
  get figures() {
    return report.levels[this.level];
  }

  /** Say whether the present level flags a row, given the first level that does. */
  flags(firstLevel) {
    return firstLevel <= this.level;
  }

  /** Call `draw` now, and after each change. */
  watch(draw) {
    this.#listeners.push(draw);
    draw();
  }

  #changed() {
    this.#showFigures();
    cancelAnimationFrame(this.#frame); // a drag passes more levels than can be drawn
    this.#frame = requestAnimationFrame(() => this.#listeners.forEach((draw) => draw()));
  }

  #showFigures() {
    const { rate, percent, thresholdText, flagged, caught, falseAlarms } = this.figures;
    const isAsRun = this.level === report.runLevel;
    this.#slider.ariaValueText = percent;
    byId("rate-text").textContent = percent;
    byId("threshold").textContent = thresholdText;
    byId("flagged").textContent = formatCount(flagged);
    if (report.anomalies !== null) {
      byId("caught").textContent = formatCount(caught);
      byId("false-alarms").textContent = formatCount(falseAlarms);
    }

    byId("reset").hidden = isAsRun;
    if (isAsRun) {
      byId("rate-note").replaceChildren("Move it to see what another rate flags.");
    } else {
      byId("rate-note").replaceChildren("To keep these flags, run with ", element("code", {}, `--alarm-rate ${rate}`));
    }
  }
}
