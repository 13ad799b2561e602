// Which channels are shown, as the lanes of the traces, and the sensor map that chooses them.

import { byId, isPressed, setOptions, setPressed, setText, toggle } from "./dom.js";
import { drawCross } from "./maps.js";
import { Plot, colour } from "./plot.js";

const NEIGHBOURS = 12; // sensors that one click shows, at least
const KINDS = { fT: "Magnetometers", "fT/cm": "Gradiometers" };
const BESIDE = { ecg: "ECG", eog: "EOG", stim: "triggers" };

/** Sends "change" when `lanes` has. A lane is {label, rows}; a region's has `region`, and another channel's `beside`. */
export class Selection extends EventTarget {
  lanes = [];
  #plot = new Plot("sensors");
  #regions = [];
  #chosen = [];
  #beside = [];
  #placing = null;

  constructor(state) {
    super();
    this.state = state;
    for (const id of ["region", "sensor-kind"]) byId(id).onchange = () => this.changed();
    toggle("beside", () => this.changed());
    byId("previous").onclick = () => this.#step(-1);
    byId("next").onclick = () => this.#step(1);
    this.chooseOn(this.#plot, () => this.#placing);
  }

  reset() {
    const { regions, uncleaned, units, beside } = this.state.layout;
    this.#regions = uncleaned.length ? [...regions, ["Not cleaned", uncleaned]] : regions;
    [this.#chosen, this.#beside] = [[], beside];
    setOptions("region", [["all", "All sensors"], ...this.#regions.map(([name], k) => [k, name]), ["chosen", "Chosen sensors"]]);
    const kinds = [...new Set(units)].sort();
    setOptions("sensor-kind", [["", "Both kinds"], ...kinds.map((unit) => [unit, KINDS[unit] ?? unit])]);
    byId("sensor-kind").hidden = kinds.length < 2;
    this.changed();
  }

  get view() {
    return [byId("region").value, byId("sensor-kind").value, isPressed("beside"), this.#chosen, this.#beside];
  }

  set view([region, kind, isBeside, chosen, beside]) {
    [byId("sensor-kind").value, this.#chosen, this.#beside] = [kind, chosen, beside];
    setPressed("beside", isBeside);
    this.open(region);
  }

  changed() {
    const { layout, bads } = this.state;
    if (!layout) return;
    const single = (row) => ({ label: layout.rows[row].name, rows: [row], bad: bads.has(layout.rows[row].name) });
    const region = ([name, rows], k) => {
      const ofKind = this.#ofKind(rows);
      const good = ofKind.filter((row) => !bads.has(layout.rows[row].name));
      return { label: good.length < ofKind.length ? `${name} ✕${ofKind.length - good.length}` : name, rows: good, region: k };
    };
    const lanes = byId("region").value === "all" ? this.#regions.map(region) : this.#stacked().map(single);
    const beside = isPressed("beside") ? this.#beside : [];
    this.lanes = [...lanes, ...beside.map((row) => ({ ...single(row), beside: true }))];
    const kinds = new Set(this.#beside.map((row) => BESIDE[layout.rows[row].kind] ?? "others"));
    setText(byId("beside"), [...kinds].join(", ").replace(/^./, (letter) => letter.toUpperCase()));
    byId("beside").hidden = !kinds.size;
    byId("region").lastChild.disabled = !this.#chosen.length;
    this.#draw();
    this.dispatchEvent(new Event("change"));
  }

  /** Tell whether a channel has a lane of its own. */
  has(row) {
    return this.lanes.some((lane) => lane.region === undefined && lane.rows[0] === row);
  }

  /** Give channels lanes of their own, or take those away. */
  flip(rows) {
    const { rows: all, channels } = this.state.layout;
    const flipped = (shown) => (this.has(rows[0]) ? shown.filter((row) => !rows.includes(row)) : [...shown, ...rows]);
    if (rows[0] < channels.length || all[rows[0]].kind === "meg") return this.#choose(flipped(this.#stacked()));
    this.#beside = flipped(isPressed("beside") ? this.#beside : []);
    setPressed("beside", true);
    this.changed();
  }

  open(region) {
    byId("region").value = region;
    this.changed();
  }

  /** Let clicks on a map of the sensors choose them. `placing()` gives its maps from places to pixels. */
  chooseOn(plot, placing) {
    const nearest = (event) => {
      const [{ x, y }, [xs, ys]] = [placing(), this.state.layout.places];
      const distance = (row) => Math.round(Math.hypot(x(xs[row]) - event.offsetX, y(ys[row]) - event.offsetY));
      const rows = this.#ofKind([...xs.keys()]).sort((a, b) => distance(a) - distance(b));
      // Sensors of other kinds or directions can share a site, and come together.
      const atSite = (site) => rows.filter((row) => Math.hypot(xs[row] - xs[site], ys[row] - ys[site]) < this.state.map.spacing / 4);
      return { site: atSite(rows[0]), around: [...new Set(rows.slice(0, NEIGHBOURS).flatMap(atSite))] };
    };
    const ready = () => this.state.map && placing();
    plot.canvas.onclick = (event) => ready() && (event.shiftKey ? this.flip(nearest(event).site) : this.#choose(nearest(event).around));
    plot.canvas.onpointermove = (event) => {
      const names = ready() ? nearest(event).site.map((row) => this.state.layout.channels[row]) : [];
      plot.canvas.title = names.length ? `${names.join(", ")}\nClick to show with the neighbours. Shift-click to add or remove.` : "";
    };
  }

  #choose(rows) {
    this.#chosen = [...new Set(rows)].sort((a, b) => a - b);
    if (!this.#ofKind(this.#chosen).length) byId("sensor-kind").value = "";
    this.open(this.#chosen.length ? "chosen" : "all");
  }

  #stacked() {
    const view = byId("region").value;
    return view === "all" ? [] : this.#ofKind(view === "chosen" ? this.#chosen : this.#regions[view][1]);
  }

  #ofKind(rows) {
    const unit = byId("sensor-kind").value;
    return rows.filter((row) => !unit || this.state.layout.rows[row].unit === unit);
  }

  #step(direction) {
    const select = byId("region");
    const count = select.length - (this.#chosen.length ? 0 : 1);
    select.selectedIndex = (select.selectedIndex + count + direction) % count;
    this.changed();
  }

  #draw() {
    const { layout, map, bads } = this.state;
    if (!map) return this.#plot.say("Positions not known");
    const shown = new Set(this.lanes.flatMap((lane) => lane.rows));
    const [xs, ys] = layout.places;
    this.#plot.show((plot) => {
      const { x, y, zoom } = (this.#placing = map.draw(plot, [], 1, [0, 0, plot.width, plot.height]));
      const radius = Math.min(Math.max(0.27 * zoom * map.spacing, 1), 0.4 * plot.em);
      for (const on of [false, true]) {
        Object.assign(plot.pen, { fillStyle: colour(on ? "cleaned" : "muted") });
        plot.pen.beginPath();
        xs.forEach((at, row) => {
          if (shown.has(row) !== on) return;
          plot.pen.moveTo(x(at), y(ys[row]));
          plot.pen.arc(x(at), y(ys[row]), on ? radius : 0.45 * radius, 0, 2 * Math.PI);
        });
        plot.pen.fill();
      }
      layout.channels.forEach((name, row) => bads.has(name) && drawCross(plot, x(xs[row]), y(ys[row]), "bad"));
    });
  }
}
