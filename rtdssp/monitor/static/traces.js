// The traces: raw or removed on the left, cleaned on the right. While live, only the new columns are fetched.

import { get, poll } from "./api.js";
import { byId, isShown, setText } from "./dom.js";
import { filterEvents, filterQuery, offerFilters } from "./filters.js";
import { Gain } from "./gain.js";
import { field } from "./numbers.js";
import { drawNames, drawPane, placeLanes } from "./pane.js";
import { Plot } from "./plot.js";

const MOST_COLUMNS = 1400;
const INTERVAL = 70;
const TIMEOUT = 30000; // a minute of a large array, filtered, takes seconds

export class Traces {
  #plots = [new Plot("left"), new Plot("right")];
  #names = new Plot("names");
  gain = new Gain(() => this.#draw());
  #frame = null;

  constructor(state, selection, timeline) {
    Object.assign(this, { state, selection, timeline });
    const refresh = poll(INTERVAL, () => this.#fetch());
    for (const source of [selection, timeline, filterEvents]) source.addEventListener("change", refresh);
    filterEvents.addEventListener("change", () => (byId("left-pane").hidden = !byId("left-kind").value));
    timeline.addEventListener("cursor", () => this.#draw());
    const laneAt = ({ offsetY }) =>
      this.#frame && placeLanes(this.#frame.lanes, this.#names).find(({ middle, pitch }) => Math.abs(offsetY - middle) <= pitch / 2);
    this.#names.canvas.onclick = (event) => this.#frame && selection.open(laneAt(event)?.region ?? "all");
    this.#names.canvas.onpointermove = (event) => {
      const lane = laneAt(event);
      event.target.title = lane ? `${lane.label}\nClick for ${lane.region === undefined ? "all sensors" : "this region"}.` : "";
    };
  }

  reset() {
    this.#frame = null;
    this.gain.reset();
    offerFilters(this.state.layout.sfreq);
    for (const plot of [...this.#plots, this.#names]) plot.say("");
  }

  async #fetch() {
    const [{ layout }, { lanes }, { span, held, end }] = [this.state, this.selection, this.timeline];
    if (!layout || !isShown("right")) return;
    const rows = [...new Set(lanes.flatMap((lane) => lane.rows))].sort((a, b) => a - b);
    if (!rows.length) return [...this.#plots, this.#names].forEach((plot) => plot.say(""));
    const pixels = Math.min(Math.round(byId("right").clientWidth * devicePixelRatio), MOST_COLUMNS);
    const count = Math.max(Math.min(pixels, Math.round(span)), 1);
    const width = count < pixels ? 1 : Math.max(span / count, 1);
    const choice = { stream: layout.id, rows: asRanges(rows), ...filterQuery() };
    const key = JSON.stringify([choice, count, width]);
    const earlier = key === this.#frame?.key && lanes === this.#frame.lanes ? this.#frame : null;
    const stop = Math.floor(end / width + 1e-6);
    if (held !== null && earlier?.stop === stop) return;
    const stretch = held !== null ? { held, stop } : earlier ? { first: earlier.stop } : {};
    const reply = await get("columns", { ...choice, count, width, ...stretch }, TIMEOUT);
    if (!reply || layout !== this.state.layout || held !== this.timeline.held) return;
    const goesOn = earlier && held === null;
    if (goesOn && reply.stop === earlier.stop && reply.markers.length === earlier.markers.length) return;
    const values = goesOn ? appended(earlier.values, reply.values) : reply.values;
    const [left, places] = [choice.left, new Map(rows.map((row, k) => [row, k]))];
    const traces = values.map((kind) => kind.map(centred));
    if (JSON.stringify(choice) !== JSON.stringify(this.#frame?.choice)) this.gain.refit();
    this.#frame = { ...reply, key, choice, lanes, left, values, span: count * width, end: reply.stop * width };
    this.#frame.trace = (pane, row) => traces[pane][places.get(row)];
    this.timeline.arrived(this.#frame);
    this.#draw();
  }

  #draw() {
    const [frame, { layout }, timeline] = [this.#frame, this.state, this.timeline];
    if (!frame) return;
    const kinds = [frame.left, "cleaned"];
    const scales = this.gain.scales(frame, kinds, layout, timeline.held === null);
    Object.assign(byId("left-title"), { className: frame.left, textContent: frame.left === "raw" ? "Raw" : "Removed" });
    const [origin, { cursor }] = [timeline.held ?? frame.end, timeline];
    this.#plots.forEach((plot, pane) => {
      const legend = [...scales[pane]].map(([unit, size]) => field(size, unit)).join(", ");
      setText(byId(`${plot.canvas.id}-scale`), legend && `${legend} a row`);
      plot.show(() => drawPane(plot, frame, { pane, ink: kinds[pane], scales: scales[pane], layout, origin, cursor }));
    });
    this.#names.show((plot) => drawNames(plot, frame.lanes));
  }
}

/** Write rows in order as "0-5,9". */
function asRanges(rows) {
  const parts = rows.map((row, k) => {
    const [follows, leads] = [rows[k - 1] === row - 1, rows[k + 1] === row + 1];
    return follows && leads ? "" : leads ? `${row}-` : `${row},`;
  });
  return parts.join("").slice(0, -1);
}

/** Shift new columns into the old arrays, which are nested as [pane][row][low, high]. */
function appended(old, added) {
  if (Array.isArray(old)) return old.map((part, k) => appended(part, added[k]));
  old.copyWithin(0, added.length).set(added, old.length - added.length);
  return old;
}

function centred([low, high]) {
  let [sum, count] = [0, 0];
  for (let c = 0; c < low.length; c++) {
    const both = low[c] + high[c];
    if (Number.isNaN(both)) continue;
    sum += both;
    count += 2;
  }
  return { low, high, offset: count ? sum / count : 0 };
}
