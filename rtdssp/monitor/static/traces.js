// The scrolling traces: raw or removed on the left, cleaned on the right.

import { get, poll } from "./api.js";
import { byId, isPressed, setPressed, setText } from "./dom.js";
import { field, peak, plain, roundUp, ticks } from "./numbers.js";
import { Plot, colour } from "./plot.js";

const KINDS = ["raw", "cleaned", "removed"]; // the server's order
const LABELS = 5.2; // em
const MOST_COLUMNS = 1000;
const FAST = 10000; // Hz; such streams hold many stimuli a second

export class Traces {
  #left = new Plot("left");
  #right = new Plot("right");
  #scales = new Map(); // a row's height, by kind and unit
  #frame = null;

  constructor(state) {
    this.state = state;
    const press = (id, action) =>
      byId(id).addEventListener("click", () => {
        action();
        this.#draw();
      });
    press("show-raw", () => this.#chooseLeft("raw"));
    press("show-removed", () => this.#chooseLeft("removed"));
    press("smaller", () => this.#zoom((size) => roundUp(size * 1.5)));
    press("larger", () => this.#zoom((size) => roundUp(size / 2.6)));
    press("fit", () => setPressed("fit", !isPressed("fit")));
    press("same-scale", () => setPressed("same-scale", !isPressed("same-scale")));
    press("pause", () => this.#pause(!isPressed("pause")));
    poll(70, () => this.#fetch());
  }

  reset() {
    this.#frame = null;
    this.#scales.clear();
    this.#pause(false);
    byId("span").value = this.state.layout.sfreq >= FAST ? "1" : "5";
    for (const plot of [this.#left, this.#right]) plot.say("");
  }

  #chooseLeft(kind) {
    setPressed("show-raw", kind === "raw");
    setPressed("show-removed", kind === "removed");
    Object.assign(byId("left-title"), { className: kind, textContent: byId(`show-${kind}`).textContent });
  }

  #zoom(change) {
    setPressed("fit", false);
    for (const [key, size] of this.#scales) this.#scales.set(key, change(size));
  }

  #pause(paused) {
    setPressed("pause", paused);
    // A paused picture holds only these channels and seconds.
    for (const id of ["span", "previous", "next"]) byId(id).disabled = paused;
  }

  async #fetch() {
    const { layout, shown } = this.state;
    if (!layout || isPressed("pause") || document.hidden) return;
    const columns = Math.max(Math.min(this.#right.canvas.clientWidth, MOST_COLUMNS), 1);
    const frame = await get("traces", { stream: layout.id, rows: shown, seconds: byId("span").value, columns });
    if (!frame || layout !== this.state.layout || isPressed("pause")) return;
    this.#frame = frame;
    this.#draw();
  }

  #draw() {
    if (!this.#frame) return;
    const kind = isPressed("show-raw") ? "raw" : "removed";
    const scales = this.#fitted(kind);
    this.#pane(this.#left, kind, scales, LABELS);
    this.#pane(this.#right, "cleaned", isPressed("same-scale") ? scales : this.#fitted("cleaned"), 0);
  }

  /** Return a row's height for each unit shown. It follows the good channels, and only when well off. */
  #fitted(kind) {
    const { rows, values } = this.#frame;
    const { layout, bads } = this.state;
    const scales = new Map();
    for (const unit of new Set(rows.map((row) => layout.units[row]))) {
      const sizes = rows
        .map((row, k) => {
          if (layout.units[row] !== unit || bads.has(layout.channels[row])) return 0;
          return 2 * Math.max(...values[KINDS.indexOf(kind)][k].map(typicalPeak));
        })
        .filter((size) => size > 0)
        .sort((a, b) => a - b);
      const [key, wanted] = [`${kind} ${unit}`, sizes[Math.floor(0.75 * sizes.length)]];
      const held = this.#scales.get(key);
      const off = isPressed("fit") && (wanted > 1.4 * held || wanted < 0.35 * held);
      if (wanted && (!held || off)) this.#scales.set(key, roundUp(0.9 * wanted));
      scales.set(unit, this.#scales.get(key) ?? 1);
    }
    return scales;
  }

  #pane(plot, kind, scales, margin) {
    const { rows, values, seconds, step } = this.#frame;
    const { layout, bads } = this.state;
    const legend = [...scales].map(([unit, size]) => field(size, unit)).join(", ");
    setText(byId(`${plot.canvas.id}-scale`), `${legend} between rows${isPressed("pause") ? " · paused" : ""}`);
    plot.show(({ pen, em, width, height }) => {
      const [left, bottom] = [margin * em, height - 1.3 * em];
      const pitch = bottom / (rows.length + 0.4);
      const x = (time) => width + ((width - left) * time) / seconds;
      for (const time of ticks(-seconds, 0, 5)) {
        const at = Math.min(x(time), width - 1);
        plot.rule(at, 0, at, bottom);
        const align = time === 0 ? "right" : at < left + 1 ? "left" : "center";
        plot.text(time ? `${plain(time)} s` : "0", at, height - 0.5 * em, align);
      }
      rows.forEach((row, k) => {
        const [name, middle] = [layout.channels[row], (k + 0.7) * pitch];
        const bad = bads.has(name);
        if (margin) plot.text(bad ? `✕ ${name}` : name, 0, middle, "left", bad ? "bad" : "muted", left - 0.4 * em);
        const [low, high] = values[KINDS.indexOf(kind)][k];
        const y = (value) => Math.max(0, Math.min(bottom, middle - (pitch * value) / scales.get(layout.units[row])));
        const edge = (c) => Math.round(x((c - low.length) * step) * devicePixelRatio) / devicePixelRatio;
        pen.fillStyle = colour(bad ? "muted" : kind);
        pen.globalAlpha = bad ? 0.45 : 1;
        // Each column reaches to its neighbour, so that the bars read as one line.
        for (let c = 0; c < low.length; c++) {
          const top = y(low[c - 1] > high[c] ? low[c - 1] : high[c]);
          const foot = y(high[c - 1] < low[c] ? high[c - 1] : low[c]);
          pen.fillRect(edge(c), top - 0.5, Math.max(edge(c + 1) - edge(c), 1), foot - top + 1);
        }
        pen.globalAlpha = 1;
      });
    });
  }
}

/** A peak that one spike does not set. */
function typicalPeak(values) {
  const sizes = values.filter(Number.isFinite).map(Math.abs).sort();
  return peak(sizes.subarray(0, Math.ceil(0.97 * sizes.length)));
}
