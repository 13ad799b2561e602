// Follows the service's status, and tells each part of the page.

import { Analysis } from "./analysis.js";
import { Unauthorised, get, poll, rememberToken } from "./api.js";
import { Average } from "./average.js";
import { Channels } from "./channels.js";
import { Components } from "./components.js";
import { Controls } from "./controls.js";
import { byId, setText } from "./dom.js";
import { sensorMap } from "./maps.js";
import { Moment } from "./moment.js";
import { counted, hertz } from "./numbers.js";
import { Panels } from "./panels.js";
import { redrawAll } from "./plot.js";
import { Selection } from "./selection.js";
import { showAlerts, showTiles } from "./summary.js";
import { Timeline } from "./timeline.js";
import { Traces } from "./traces.js";
import { keepView } from "./view.js";
import { Warnings } from "./warnings.js";

const GONE = {
  level: "alarm",
  title: "Service gone",
  detail: "It has stopped or cannot be reached. Nothing here is live.",
  stale: true,
};
const LOCKED = { level: "caution", title: "Locked", detail: "This monitor needs its token.", stale: true };
const LAYOUT_TIMEOUT = 30000;

const state = { layout: null, map: null, bads: new Map(), worst: null };
const panels = new Panels();
const controls = new Controls(() => refresh());
const warnings = new Warnings(controls);
const selection = new Selection(state);
const timeline = new Timeline(state);
const traces = new Traces(state, selection, timeline);
new Moment(state, selection, timeline);
const channels = new Channels(state, selection, controls);
const average = new Average(state);
const analysis = new Analysis(state);
const components = new Components(state);
const restoreView = keepView(state, [selection, traces.gain, average]);

async function begin(id) {
  const layout = await get("layout", { stream: id }, LAYOUT_TIMEOUT);
  if (!layout) return;
  const sensors = layout.channels.map((name, row) => ({ name, unit: layout.units[row], kind: "cleaned" }));
  const rows = [...sensors, ...layout.others];
  const uncleaned = [...rows.keys()].filter((row) => row >= sensors.length && rows[row].kind === "meg" && !rows[row].bad);
  state.layout = { ...layout, id, rows, uncleaned, unit: layout.units[layout.main[0]] };
  Object.assign(state, { map: sensorMap(layout), worst: null });
  setText(byId("stream"), `${counted(sensors.length, "sensor")} at ${hertz(layout.sfreq)} · ${layout.name}`);
  byId("stream").title = layout.name;
  for (const part of [traces, timeline, selection, channels, average]) part.reset();
  analysis.refresh();
}

async function follow() {
  if (byId("login").open) return;
  try {
    const status = await get("status", { condition: byId("condition").value, ...timeline.query() });
    warnings.update(status.warnings);
    if (status.stream && status.stream !== state.layout?.id) await begin(status.stream);
    showAlerts(status.alerts);
    controls.update(status);
    if (!status.counts) return;
    panels.update(status);
    if (JSON.stringify(status.bads) !== JSON.stringify([...state.bads])) {
      state.bads = new Map(status.bads);
      selection.changed();
    }
    showTiles(status, state, average.update(status));
    components.update(status);
    restoreView();
  } catch (error) {
    showAlerts([error instanceof Unauthorised ? LOCKED : GONE]);
    controls.update(null);
    if (error instanceof Unauthorised) byId("login").showModal();
    throw error;
  }
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  redrawAll();
}

const system = matchMedia("(prefers-color-scheme: dark)");
system.onchange = () => setTheme(localStorage.getItem("theme") ?? (system.matches ? "dark" : "light"));
system.onchange();
byId("theme").onclick = () => {
  localStorage.setItem("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  system.onchange();
};
byId("login").onsubmit = () => rememberToken(byId("token").value);

const refresh = poll(300, follow);
document.addEventListener("visibilitychange", refresh);
