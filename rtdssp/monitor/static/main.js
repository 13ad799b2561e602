// Follows the service's status, and tells each part of the page.

import { Analysis } from "./analysis.js";
import { Unauthorised, get, poll, rememberToken } from "./api.js";
import { Average } from "./average.js";
import { Channels } from "./channels.js";
import { Controls } from "./controls.js";
import { byId, setText } from "./dom.js";
import { sensorMap } from "./maps.js";
import { counted, hertz } from "./numbers.js";
import { redrawAll } from "./plot.js";
import { showAlerts, showTiles } from "./summary.js";
import { Traces } from "./traces.js";

const GONE = {
  level: "alarm",
  title: "Service gone",
  detail: "It has stopped or cannot be reached. Nothing here is live.",
  stale: true,
};
const LOCKED = { level: "caution", title: "Locked", detail: "This monitor needs its token.", stale: true };

const state = { layout: null, map: null, shown: [], rank: 0, bads: new Map() };
const traces = new Traces(state);
const analysis = new Analysis(state);
const average = new Average(state);
const controls = new Controls(() => refresh());
const channels = new Channels(state, controls);

async function begin(id) {
  const layout = await get("layout", { stream: id });
  if (!layout) return;
  state.layout = { ...layout, id, unit: layout.units[layout.main[0]] };
  state.map = sensorMap(layout);
  setText(byId("stream"), `${layout.name} · ${counted(layout.channels.length, "sensor")} at ${hertz(layout.sfreq)}`);
  for (const part of [channels, traces, average]) part.reset();
  analysis.refresh();
}

async function follow() {
  if (byId("login").open) return;
  try {
    const status = await get("status");
    if (status.stream && status.stream !== state.layout?.id) await begin(status.stream);
    showAlerts(status.alerts);
    controls.update(status);
    if (!status.counts) return;
    if (status.rank !== state.rank) analysis.refresh(); // or the maps would lag behind the tile
    Object.assign(state, { rank: status.rank, bads: new Map(status.bads) });
    channels.update();
    showTiles(status, state.layout, average.update(status));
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
