// Drawing one pane of traces, with its time axis, markers and cursor, and the names of its lanes.

import { ticks } from "./numbers.js";
import { colour } from "./plot.js";
import { Raster } from "./raster.js";

const AXIS = 1.3; // em
const BESIDE = 1.7; // em, for a lane of ECG or triggers, while those take less than their share
const BESIDE_SHARE = 0.3;
const OVERLAID = 0.3; // the opacity of one trace among a region's
const REACH = 2; // lanes that a trace may cross, so that one wild channel does not cover them all
const SMALLEST_NAME = 8; // pixels
const NOTE = "rtdssp/note ";
const FAULT = /^(BAD_|rtdssp\/(gap|clock-reset|skipped|lost|source-gone|bypass-on|uncleaned|interference-left))/i;
const UNSHOWN = /^rtdssp\/(end-)?uncleaned (bypass|skipped)/; // another marker says the same

const raster = new Raster();

/** Return the lanes, each with its `middle` and its `pitch`, in pixels. */
export function placeLanes(lanes, { em, height }) {
  const [room, nBeside] = [height - AXIS * em, lanes.filter((lane) => lane.beside).length];
  const narrow = Math.min(BESIDE * em, (BESIDE_SHARE * room) / nBeside);
  const wide = (room - narrow * nBeside) / (lanes.length - nBeside + 0.4);
  let level = 0.2 * wide;
  return lanes.map((lane, k) => {
    if (lane.beside && !lanes[k - 1]?.beside) level += 0.2 * wide;
    const pitch = lane.beside ? narrow : wide;
    return { ...lane, pitch, middle: (level += pitch) - pitch / 2 };
  });
}

export function drawNames(plot, lanes) {
  const family = getComputedStyle(plot.canvas).fontFamily;
  let free = -Infinity;
  for (const { label, middle, pitch, bad } of placeLanes(lanes, plot)) {
    const size = Math.min(Math.max(pitch, SMALLEST_NAME), 0.85 * plot.em);
    if (middle - size / 2 < free - 0.5 && !bad) continue;
    plot.pen.font = `${size}px ${family}`;
    plot.text(shortened(plot, bad ? `✕ ${label}` : label, plot.width), plot.width, middle, "right", bad || label === "Not cleaned" ? "bad" : "muted");
    free = middle + size / 2;
  }
  plot.canvas.ariaDescription = lanes.map(({ label }) => label).join(", ");
}

export function drawPane(plot, frame, { pane, ink, scales, layout, origin, cursor }) {
  const { em, width, height } = plot;
  const bottom = height - AXIS * em;
  const x = (sample) => width * (1 + (sample - frame.end) / frame.span);
  drawAxis(plot, x, bottom, frame, origin, layout.sfreq);

  const lanes = placeLanes(frame.lanes, plot);
  const ratio = Math.min(devicePixelRatio, 2);
  const columns = frame.values[pane][0][0].length;
  const size = [frame.span > columns ? columns : Math.max(Math.round(width * ratio), columns), Math.max(Math.round(bottom * ratio), 2)];
  const layers = new Map();
  for (const lane of lanes) {
    const uncleaned = ink === "cleaned" && lane.rows[0] >= layout.channels.length;
    const layerInk = lane.beside ? "text" : lane.bad ? "muted" : uncleaned ? "raw" : ink;
    layers.set(layerInk, [...(layers.get(layerInk) ?? []), lane]);
  }
  for (const [layerInk, some] of layers) {
    raster.begin(...size);
    for (const { rows, middle, pitch, beside } of some) {
      const reach = Math.max(REACH * pitch, REACH * em);
      const [ceiling, floor] = [Math.max((middle - reach) * ratio, 0), Math.min((middle + reach) * ratio, size[1])];
      for (const row of rows) {
        const trace = frame.trace(pane, row);
        const [shown, scale] = beside ? wholeRange(trace) : [trace, scales.get(layout.rows[row].unit)];
        raster.add(shown, middle * ratio, (pitch * ratio) / scale, ratio, [ceiling, floor]);
      }
    }
    raster.draw(plot.pen, layerInk, some.some((lane) => lane.rows.length > 1) ? OVERLAID : layerInk === ink ? 1 : 0.65, [0, 0, width, bottom]);
  }
  drawMarkers(plot, frame.markers, x, bottom);
  if (cursor !== null) plot.rule(x(cursor + 0.5), 0, x(cursor + 0.5), bottom, "text");
}

/** An ECG or a trigger fills its lane, whatever the gain. */
function wholeRange({ low, high }) {
  const [least, most] = [Math.min(...low.filter(Number.isFinite)), Math.max(...high.filter(Number.isFinite))];
  return [{ low, high, offset: (least + most) / 2 }, 1.2 * (most - least) || 1];
}

function drawAxis(plot, x, bottom, { end, span }, origin, sfreq) {
  const times = ticks((end - span - origin) / sfreq, (end - origin) / sfreq, plot.width / (6 * plot.em));
  const decimals = Math.max(Math.ceil(-Math.log10(times[1] - times[0]) - 1e-6) || 0, 0);
  for (const time of times) {
    const at = Math.min(x(origin + time * sfreq), plot.width - 1);
    plot.rule(at, 0, at, bottom);
    const align = at > plot.width - 2 * plot.em ? "right" : at < 2 * plot.em ? "left" : "center";
    plot.text(time ? `${time.toFixed(decimals).replace("-", "−")} s` : "0", at, plot.height - 0.5 * plot.em, align);
  }
}

/** Where labels would overlap, a note's comes first. */
function drawMarkers(plot, markers, x, bottom) {
  const { pen, em, width } = plot;
  const labelled = markers.filter(([, text]) => !UNSHOWN.test(text)).map(([sample, text]) => ({
    at: x(sample),
    ink: text.startsWith(NOTE) ? "warn" : FAULT.test(text) ? "bad" : text.startsWith("rtdssp/") ? "muted" : "good",
    isNote: text.startsWith(NOTE),
    label: text.startsWith(NOTE) ? text.slice(NOTE.length) : text.replace(/^(BAD_)?rtdssp\//, ""),
  }));
  const taken = [];
  pen.globalAlpha = markers.length > width / (2 * em) ? 0.35 : 0.8;
  for (const { at, ink, isNote } of labelled) plot.rule(at, 0, at, bottom, ink, isNote ? 2 : 1);
  pen.globalAlpha = 1;
  for (const { at, ink, isNote, label } of labelled.toSorted((a, b) => b.isNote - a.isNote)) {
    const text = shortened(plot, label, width / 2);
    const length = pen.measureText(text).width + 0.6 * em;
    const left = Math.min(at, width - length);
    const line = [0, 1, 2].slice(0, isNote ? 3 : 1).find((n) => !taken.some(([m, from, to]) => m === n && left < to && left + length > from));
    if (line === undefined) continue;
    taken.push([line, left, left + length]);
    pen.fillStyle = colour(ink);
    pen.fillRect(left, 1.25 * em * line, length, 1.2 * em);
    plot.text(text, left + 0.3 * em, (1.25 * line + 0.63) * em, "left", "card");
  }
  plot.canvas.ariaDescription = [...new Set(labelled.map(({ label }) => label))].join(", ");
}

function shortened({ pen }, text, room) {
  const length = pen.measureText(text).width;
  return length <= room ? text : `${text.slice(0, Math.max(Math.floor((text.length * room) / length) - 2, 1))}…`;
}
