// The row about the filter: spectra, cosines, history and removed patterns.

import { get, poll } from "./api.js";
import { byId, setText } from "./dom.js";
import { drawField, mapValues } from "./maps.js";
import { brief, field, peak, plain } from "./numbers.js";
import { Plot, colour } from "./plot.js";

const LEAST_COSINES = 16;

export class Analysis {
  #plots = Object.fromEntries(["spectra", "cosines", "history", "patterns"].map((id) => [id, new Plot(id)]));

  constructor(state) {
    this.state = state;
    this.refresh = poll(1000, () => this.#fetch());
  }

  async #fetch() {
    const { layout } = this.state;
    if (!layout || document.hidden) return;
    const reply = await get("analysis", { stream: layout.id, condition: byId("condition").value });
    if (!reply || layout !== this.state.layout) return;
    const [plots, state] = [this.#plots, { ...this.state }];
    showSpectra(plots.spectra, reply.spectra, layout.unit);
    showHistory(plots.history, reply.history);
    showCosines(plots.cosines, reply.removal);
    showPatterns(plots.patterns, reply.removal, state);
  }
}

function showSpectra(plot, spectra, unit) {
  setText(byId("spectra-note"), `${unit}/√Hz`);
  const [frequencies, densities] = spectra ?? [[], []];
  const positive = densities.flatMap((density) => [...density]).filter((value) => value > 0 && value < Infinity);
  if (!positive.length) return plot.say("No spectrum yet");
  const top = 10 ** Math.ceil(Math.log10(Math.max(...positive)));
  // An anti-aliasing filter's stop band would otherwise take most of the height.
  const least = Math.max(Math.min(...positive), positive.toSorted((a, b) => a - b)[positive.length >> 1] / 30);
  const floor = 10 ** Math.floor(Math.log10(0.99 * least));
  plot.show(() => {
    const { x, y } = plot.axes(
      { range: [frequencies[0], frequencies.at(-1)], log: true, label: (f) => `${brief(f)} Hz`.replace("k ", " k") },
      { range: [floor, top], log: true },
      { left: 2.9, right: 1.4 },
    );
    ["raw", "cleaned"].forEach((ink, kind) =>
      plot.line(frequencies.length, (k) => [x(frequencies[k]), y(Math.max(densities[kind][k], floor))], ink),
    );
  });
}

function showCosines(plot, removal) {
  const [rank, threshold] = [removal?.patterns.length ?? 0, removal?.threshold];
  const cosines = removal?.cosines.slice(0, Math.max(LEAST_COSINES, rank + 4)) ?? [];
  const cut = threshold == null ? `cut after ${rank}` : `cut at ${threshold.toFixed(3)}`;
  setText(byId("cosines-note"), cosines.length ? `${cut}; ● removed` : "");
  if (!cosines.length) return plot.say("No principal angles");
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

function showHistory(plot, [times, ranks, decibels]) {
  const first = times[ranks.findIndex(Number.isFinite)] ?? 0;
  const seconds = [15, 30, 60, 120].find((span) => span >= -first) ?? 300;
  const most = { decibels: 10 * Math.ceil(0.11 * peak(decibels) + 0.01), rank: 2 * Math.ceil(peak(ranks) * 0.7 + 0.5) };
  plot.show(({ em }) => {
    const { x, y, box } = plot.axes(
      { range: [-seconds, 0], ticks: [-seconds, -seconds * (2 / 3), -seconds / 3, 0], label: (t) => (t ? `${plain(t)} s` : "0") },
      { range: [0, 1], ticks: [0, 0.5, 1], label: () => "" },
      { left: 1.9, right: 1.6 },
    );
    for (const share of [0, 0.5, 1]) {
      plot.text(plain(share * most.decibels), box.left - 0.4 * em, y(share), "right", "cleaned");
      plot.text(plain(share * most.rank), box.right + 0.4 * em, y(share), "left", "removed");
    }
    const at = (k) => (times[k] < -seconds ? NaN : x(times[k]));
    plot.line(2 * times.length - 1, (k) => [at((k + 1) >> 1), y(ranks[k >> 1] / most.rank)], "removed");
    plot.line(times.length, (k) => [at(k), y(Math.max(decibels[k], 0) / most.decibels)], "cleaned", 2.5);
  });
}

function showPatterns(plot, removal, state) {
  const { layout, bads, map } = state;
  setText(byId("patterns-note"), `peak field${bads.size ? "; ✕ bad channel" : ""}`);
  if (!map) return plot.say("The sensors' positions are not known");
  if (!removal) return plot.say("No patterns to show");
  // With nothing removed, an empty map still shows where the bad channels are.
  const patterns = removal.patterns.length ? removal.patterns : [layout.main.map(() => 0)];
  plot.show(({ em, width, height }) => {
    const caption = 1.2 * em;
    const size = (columns) => Math.min(width / columns / map.aspect, height / Math.ceil(patterns.length / columns) - caption);
    const columns = patterns.map((_, k) => k + 1).reduce((best, other) => (size(other) > size(best) ? other : best));
    const [across, side] = [width / columns, Math.max(size(columns), 4)];
    const top = (height - Math.ceil(patterns.length / columns) * (side + caption)) / 2;
    patterns.forEach((pattern, k) => {
      const values = mapValues(pattern, state);
      const [x, y] = [(k % columns) * across, top + Math.floor(k / columns) * (side + caption)];
      drawField(plot, values, [x + 2, y, across - 4, side], state);
      const label = removal.patterns.length ? field(peak(values), layout.unit, 2) : "Nothing is removed";
      plot.text(label, x + across / 2, y + side + caption / 2, "center", "muted", across);
    });
  });
}
