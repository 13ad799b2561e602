// What the filter removes: each component's field and reason and, where they decide, the cosines.

import { byId, element, isShown, setText } from "./dom.js";
import { drawField, mapValues } from "./maps.js";
import { field, peak } from "./numbers.js";
import { Plot, colour } from "./plot.js";

const LEAST_COSINES = 16;
const INTERVAL = 1000; // between new maps of the same number of components

export class Components {
  #items = []; // made when first needed, and kept
  #cosines = new Plot("cosines");
  #shown = { count: -1, time: 0 };

  constructor(state) {
    this.state = state;
  }

  update({ removal, rank, conditions }) {
    const [state, patterns] = [{ ...this.state }, removal?.patterns ?? []];
    if (!state.layout || !isShown("analysis")) return;
    const legend = `each ${conditions ? "at its peak in the average" : "at its usual size"}${removal?.reasons.length ? ", with its reason" : ""}`;
    const note = patterns.length ? `${patterns.length}, ${legend}` : rank ? "this method gives no maps" : "nothing is removed";
    setText(byId("components-note"), note);
    byId("cosines-card").hidden = !removal?.cosines.length;
    if (patterns.length === this.#shown.count && performance.now() - this.#shown.time < INTERVAL) return;
    this.#shown = { count: patterns.length, time: performance.now() };
    if (removal?.cosines.length) showCosines(this.#cosines, removal);
    while (this.#items.length < patterns.length) this.#items.push(newItem());
    this.#items.forEach(({ item, plot, size, reason }, k) => {
      item.hidden = k >= patterns.length;
      if (item.hidden) return;
      const values = mapValues(patterns[k], state);
      setText(size, `#${k + 1} · ${field(peak(values), state.layout.unit, 2)} `);
      setText(reason, removal.reasons[k] ?? "");
      plot.canvas.hidden = !state.map;
      if (state.map) plot.show(() => drawField(plot, values, [0, 0, plot.width, plot.height], state));
    });
  }
}

function newItem() {
  const [canvas, size, reason] = [element("canvas"), element("b"), element("span")];
  const item = element("li", {}, canvas, element("p", {}, size, reason));
  byId("components").append(item);
  return { item, plot: new Plot(canvas), size, reason };
}

function showCosines(plot, removal) {
  const [rank, threshold] = [removal.patterns.length, removal.threshold];
  const cosines = removal.cosines.slice(0, Math.max(LEAST_COSINES, rank + 4));
  const cut = threshold == null ? `cut after ${rank}` : `cut at ${threshold.toFixed(3)}`;
  // Under a cut that it chose itself, the filter spares what the source space explains.
  const above = threshold == null ? rank : removal.cosines.filter((cosine) => cosine >= threshold).length;
  const spared = above > rank ? `; ${above} above it, ${rank} removed, the rest may be signal` : "";
  setText(byId("cosines-note"), cut + spared);
  plot.show(({ pen, em }) => {
    const marks = Array.from(cosines, (_, k) => k + 1).filter((n) => n === 1 || n % 5 === 0);
    const { x, y, box } = plot.axes({ range: [0.3, cosines.length + 0.7], ticks: marks }, { range: [0, 1] }, { left: 2, right: 0.3 });
    pen.setLineDash([4, 3]);
    if (threshold == null) plot.rule(x(rank + 0.5), box.top, x(rank + 0.5), box.bottom, "text");
    else plot.rule(box.left, y(threshold), box.right, y(threshold), "text");
    pen.setLineDash([]);
    cosines.forEach((cosine, k) => {
      const removed = threshold == null ? k < rank : cosine >= threshold;
      plot.rule(x(k + 1), box.bottom, x(k + 1), y(cosine), removed ? "removed" : "line");
      pen.beginPath();
      pen.arc(Math.floor(x(k + 1)) + 0.5, y(cosine), 0.26 * em, 0, 2 * Math.PI);
      Object.assign(pen, { fillStyle: colour(removed ? "removed" : "card"), strokeStyle: colour(removed ? "removed" : "muted") });
      pen.fill();
      pen.stroke();
    });
  });
}
