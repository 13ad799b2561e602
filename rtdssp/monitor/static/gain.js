// How much field a row of the traces spans.

import { byId, isPressed, setPressed, toggle } from "./dom.js";
import { roundUp } from "./numbers.js";

const INTERVAL = 500; // between two judgements
const MOST_JUDGED = 16; // traces of each unit
const OVERLAID = 1.5; // the largest of a region's traces reaches this much further than a usual one
const [MANY, CROWDED] = [20, 0.6]; // narrow rows are let overlap, or nothing could be seen in them
const ALIKE = 2.5; // panes whose scales would differ by no more share one, so that they can be compared

export class Gain {
  #sizes = new Map(); // by kind and unit
  #judged = 0;

  constructor(changed) {
    const step = (id, change) =>
      byId(id).addEventListener("click", () => {
        setPressed("fit", false);
        for (const [key, size] of this.#sizes) this.#sizes.set(key, change(size));
        changed();
      });
    step("smaller", (size) => roundUp(size * 1.5));
    step("larger", (size) => roundUp(size / 2.6));
    toggle("fit", () => {
      this.refit();
      changed();
    });
    toggle("same-scale", changed);
  }

  reset() {
    this.#sizes.clear();
  }

  /** The sizes that the operator has set, if any. */
  get view() {
    return isPressed("fit") ? null : [...this.#sizes];
  }

  set view(sizes) {
    setPressed("fit", !sizes);
    this.#sizes = new Map(sizes);
  }

  /** Judge afresh, unless the operator has set the gain. */
  refit() {
    if (isPressed("fit")) this.reset();
  }

  /** Return each pane's row height, by unit. While `live` it follows the good channels, and only when well off. */
  scales(frame, kinds, layout, live) {
    const follows = live && isPressed("fit") && performance.now() - this.#judged > INTERVAL;
    if (follows) this.#judged = performance.now();
    const lanes = frame.lanes.filter((lane) => !lane.beside);
    const rowsOf = (some) => some.flatMap((lane) => lane.rows);
    const trusted = rowsOf(lanes.filter((lane) => !lane.bad)).filter((row) => row < layout.channels.length);
    const margin = lanes.some((lane) => lane.rows.length > 1) ? OVERLAID : lanes.length > MANY ? CROWDED : 1;
    const units = [...new Set(rowsOf(lanes).map((row) => layout.rows[row].unit))].sort();
    const scale = (pane, unit) => {
      const key = `${kinds[pane]} ${unit}`;
      const held = this.#sizes.get(key);
      if (held && !follows) return held;
      const candidates = [trusted, rowsOf(lanes)].map((rows) => rows.filter((row) => layout.rows[row].unit === unit));
      const wanted = margin * usualSize(candidates.find((rows) => rows.length), (row) => frame.trace(pane, row));
      if (wanted && (!held || wanted > 1.4 * held || wanted < 0.35 * held)) this.#sizes.set(key, roundUp(0.9 * wanted));
      return this.#sizes.get(key) ?? 1;
    };
    const [left, right] = kinds.map((_, pane) => new Map(units.map((unit) => [unit, scale(pane, unit)])));
    for (const [unit, size] of right) if (left.get(unit) <= 1.001 * ALIKE * size) left.set(unit, size);
    return [left, isPressed("same-scale") && !byId("left-pane").hidden ? left : right];
  }
}

function usualSize(rows, trace) {
  const step = Math.ceil(rows.length / MOST_JUDGED);
  const sizes = Float32Array.from(rows.filter((_, k) => k % step === 0), (row) => 2 * typicalPeak(trace(row)));
  const real = sizes.filter((size) => size > 0).sort();
  return real[Math.floor(0.75 * real.length)] ?? 0;
}

/** A peak that one spike does not set. */
function typicalPeak({ low, high, offset }) {
  const sizes = low.map((least, c) => Math.max(offset - least, high[c] - offset)).filter(Number.isFinite).sort();
  return sizes[Math.floor(0.97 * sizes.length)] ?? 0;
}
