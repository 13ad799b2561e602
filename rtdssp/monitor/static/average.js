// The stimulus-locked average: before and after, its SNR, and the field and current at one latency.

import { get, poll } from "./api.js";
import { byId, isPressed, isShown, setOptions, setPressed, setText, toggle } from "./dom.js";
import { FlatMap, drawField, mapValues } from "./maps.js";
import { counted, field, peak, plain, roundUp, whole } from "./numbers.js";
import { Plot, colour } from "./plot.js";

const IMAGING_TIMEOUT = 60000;
const ARROWS_ACROSS = 17;

export class Average {
  #plots = Object.fromEntries(["average-raw", "average-cleaned", "snr", "field", "current"].map((id) => [id, new Plot(id)]));
  #slider = byId("latency-slider");
  #average = null;
  #version = ""; // changes whenever the chosen average may have
  #fetched = null;
  #imaged = null;
  #sources = null;
  #timeAt = null;

  constructor(state) {
    this.state = state;
    this.refresh = poll(700, () => this.#fetch());
    this.refreshCurrent = poll(500, () => this.#fetchCurrent());
    this.#slider.addEventListener("input", () => this.#choose());
    toggle("follow", () => this.#draw());
    for (const id of ["average-raw", "average-cleaned"]) {
      for (const type of ["pointerdown", "pointermove"]) byId(id).addEventListener(type, (event) => this.#point(event));
    }
  }

  reset() {
    this.#average = this.#sources = this.#fetched = this.#imaged = null;
    this.#draw();
  }

  get view() {
    return byId("condition").value;
  }

  set view(condition) {
    byId("condition").value = condition;
  }

  update({ conditions, stream, bads }) {
    const select = byId("condition");
    const names = (conditions ?? []).filter((condition) => condition.accepted).map((condition) => condition.name);
    if (JSON.stringify(names) !== JSON.stringify([...select.options].map((option) => option.value))) {
      setOptions("condition", names.map((name) => [name, name]), select.value);
    }
    select.hidden = names.length < 2;
    const shown = conditions?.find((condition) => condition.name === select.value) ?? conditions?.[0];
    setText(byId("trials"), shown ? `${counted(shown.accepted, "trial")} accepted, ${whole(shown.rejected)} rejected` : "");
    this.#version = conditions ? JSON.stringify([stream, shown, bads]) : "";
    return shown;
  }

  #query() {
    return { stream: this.state.layout.id, condition: byId("condition").value };
  }

  async #fetch() {
    const [{ layout }, version] = [this.state, this.#version];
    if (!layout || !version || version === this.#fetched || !isShown("average")) return;
    const average = await get("average", this.#query());
    if (layout !== this.state.layout) return;
    [this.#average, this.#fetched] = [average, version];
    this.#draw();
  }

  async #fetchCurrent() {
    const [{ layout }, wanted] = [this.state, `${this.#fetched} ${this.#slider.value}`];
    if (!this.#standsOut() || wanted === this.#imaged) return;
    const image = await get("current", { ...this.#query(), sample: this.#slider.value }, IMAGING_TIMEOUT);
    if (!image || !this.#standsOut() || layout !== this.state.layout) return;
    this.#imaged = wanted;
    if (image.problem || !image.stands_out) return this.#withhold(image.problem);
    setText(byId("current-note"), `RENS at ${milliseconds(image.latency)}, relative to its peak`);
    const sources = (this.#sources ??= new FlatMap(image.places));
    this.#plots.current.show((plot) => drawCurrent(plot, sources, image));
  }

  #standsOut() {
    return Boolean(this.#average?.stands_out[this.#slider.value]);
  }

  /** An image scaled to its own peak has a convincing shape even in pure noise. */
  #withhold(problem) {
    setText(byId("current-note"), problem ? "" : "not shown");
    this.#plots.current.say(problem ?? "No response stands above the noise at this latency");
  }

  #point(event) {
    if (!(event.buttons & 1) || !this.#average) return;
    const time = this.#timeAt(event.offsetX);
    this.#slider.value = this.#average.times.findLastIndex((other) => other <= time);
    this.#choose();
  }

  #choose() {
    setPressed("follow", false);
    this.#draw();
  }

  #draw() {
    const [plots, state] = [this.#plots, { ...this.state }];
    if (!this.#average) {
      for (const id of ["after-note", "field-note", "current-note", "latency-shown"]) setText(byId(id), "");
      return Object.values(plots).forEach((plot) => plot.say("No trial yet"));
    }
    const { times, raw, cleaned, snr, ratios, stands_out: standsOut } = this.#average;
    const { layout, bads } = state;
    const good = (rows) => rows.filter((_, k) => !bads.has(layout.channels[layout.main[k]]));
    this.#slider.max = times.length - 1;
    if (isPressed("follow")) this.#slider.value = strongest(ratios, times);
    const sample = Number(this.#slider.value);
    setText(byId("latency-shown"), milliseconds(times[sample]));
    this.#slider.setAttribute("aria-valuetext", milliseconds(times[sample]));
    for (const [kind, rows] of Object.entries({ raw, cleaned })) {
      plots[`average-${kind}`].show((plot) => {
        this.#timeAt = drawButterfly(plot, times, good(rows), kind, sample, layout.unit, kind === "cleaned" ? standsOut : []);
      });
    }
    setText(byId("after-note"), standsOut.some(Boolean) ? "shaded where it stands above the noise" : "nothing stands above the noise yet");
    plots.snr.show((plot) => drawSnr(plot, snr));
    const values = mapValues(cleaned.map((row) => row[sample]), state);
    setText(byId("field-note"), `±${field(peak(values), layout.unit, 2)}, ${ratios[sample].toFixed(1)} × the noise`);
    if (state.map) plots.field.show((plot) => drawField(plot, values, [0, 0, plot.width, plot.height], state));
    else plots.field.say("The sensors' positions are not known");
    if (this.#standsOut()) return this.refreshCurrent();
    this.#imaged = null;
    this.#withhold();
  }
}

const milliseconds = (time) => `${plain(1000 * time, 4)} ms`;

function strongest(ratios, times) {
  const sizes = ratios.map((ratio, k) => (times[k] < 0 ? 0 : ratio));
  return sizes.indexOf(peak(sizes));
}

/** Return the map from a pixel to its time. */
function drawButterfly(plot, times, rows, ink, sample, unit, shaded) {
  const limit = 1.05 * peak(rows.map(peak)) || 1;
  const mark = roundUp(limit / 2.5);
  const range = [times[0], times.at(-1)];
  const { x, y, box } = plot.axes(
    { range, label: milliseconds },
    { range: [-limit, limit], ticks: [-mark, 0, mark], label: (value) => (value ? field(value, unit) : "0") },
    { left: 4.2, right: 1.6 },
  );
  Object.assign(plot.pen, { fillStyle: colour("good"), globalAlpha: 0.16 });
  const edge = (k) => Math.round(x(times[0] + (k - 0.5) * (times[1] - times[0])));
  shaded.forEach((on, k) => on && plot.pen.fillRect(edge(k), box.top, edge(k + 1) - edge(k), box.bottom - box.top));
  plot.pen.globalAlpha = 0.35;
  for (const row of rows) plot.line(times.length, (k) => [x(times[k]), y(row[k])], ink, 1);
  plot.pen.globalAlpha = 1;
  plot.rule(x(times[sample]), box.top, x(times[sample]), box.bottom, "text");
  return (pixel) => range[0] + ((range[1] - range[0]) * (pixel - box.left)) / (box.right - box.left);
}

function drawSnr(plot, [trials, ratios]) {
  const { x, y } = plot.axes({ range: [0, Math.max(peak(trials), 10)] }, { range: [0, 1.15 * peak(ratios) || 1] }, { left: 2.2 });
  plot.line(trials.length, (k) => [x(trials[k]), y(ratios[k])], "cleaned", 2.5);
}

function drawCurrent(plot, map, { places: [xs, ys], strengths, arrows: [us, vs] }) {
  const { em, width, height } = plot;
  const { x, y, zoom } = map.draw(plot, strengths, 1, [0, 0, width, height - 1.4 * em]);
  const gap = Math.max(Math.max(map.right - map.left, map.top - map.bottom) / ARROWS_ACROSS, map.spacing) * 0.95;
  const drawn = [];
  for (const k of [...strengths.keys()].sort((a, b) => strengths[b] - strengths[a])) {
    if (strengths[k] < 0.2 || drawn.some((j) => Math.hypot(xs[j] - xs[k], ys[j] - ys[k]) < gap)) continue;
    drawn.push(k);
    const [dx, dy] = [us[k], -vs[k]].map((part) => (0.5 * zoom * gap * part) / Math.sqrt(strengths[k]));
    const [tail, tip] = [-1, 1].map((sign) => [x(xs[k]) + sign * dx, y(ys[k]) + sign * dy]);
    const barb = (side) => [tip[0] - 0.7 * dx + side * 0.45 * dy, tip[1] - 0.7 * dy - side * 0.45 * dx];
    const path = [tail, tip, [NaN, NaN], barb(-1), tip, barb(1)];
    plot.line(path.length, (n) => path[n], "card", 3.4);
    plot.line(path.length, (n) => path[n], "text", 1.6);
  }
  const [length, level] = [roundUp((map.right - map.left) / 10), y(map.bottom) + 0.8 * em];
  plot.rule(x(map.left), level, x(map.left + length), level, "muted", 2);
  plot.text(`${plain(100 * length)} cm`, x(map.left + length) + 0.4 * em, level, "left");
}
