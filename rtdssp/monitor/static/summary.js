// What is read from across the room: the banner and the tiles.

import { isRecovering } from "./channels.js";
import { byId, element, setText } from "./dom.js";
import { counted, hertz, percent, plain, whole } from "./numbers.js";

const LOSS_SHOWN = 5000;

let shownAlerts = "";
let losses = { total: Infinity, time: -Infinity }; // gaps and skips, and when they last grew

export function showAlerts(alerts) {
  const stale = alerts.find((alert) => alert.stale);
  document.body.classList.toggle("stale", Boolean(stale));
  document.title = alerts.length ? `${alerts[0].title} · rtdssp` : "rtdssp";
  if (stale?.level === "alarm") tile("flow", "✕ Not live", null, "bad");
  else if (stale) tile("flow", "Waiting", null, "off");
  if (JSON.stringify(alerts) === shownAlerts) return;
  shownAlerts = JSON.stringify(alerts);
  byId("banner").replaceChildren(
    ...alerts.map(({ level, title, detail }) => element("p", { className: level }, element("strong", {}, title), " ", detail)),
  );
}

/** `condition` is the average on show, in stimulus-locked mode. */
export function showTiles(status, { layout, worst }, condition) {
  const { latency, head } = status;
  showFlow(status);

  setText(byId("cleaning").firstChild, status.conditions ? "SNR of the average" : "Suppression");
  const suppression = `${status.suppression?.toFixed(1).replace("-0.0", "0.0") ?? "–"} dB`;
  if (status.bypassed) tile("cleaning", "Bypassed", "the output is raw", "warn");
  else if (!status.conditions) tile("cleaning", suppression, "of the median channel");
  else tile("cleaning", condition?.snr?.toFixed(1) ?? "–", counted(condition?.accepted ?? 0, "trial"));

  const least = worst ? `least ${percent(worst.kept)}, ${worst.name}` : "median of all sources";
  if (status.at_risk) tile("keeping", `✕ ${percent(status.kept)}`, least, "bad");
  else if (status.kept === null) tile("keeping", "Unknown", "this method does not tell", "off");
  else if (status.learning) tile("keeping", percent(status.kept), "still learning", "off");
  else if (status.in_doubt && !status.bypassed) tile("keeping", percent(status.kept), "IN DOUBT for now", "warn");
  else if (condition?.accepted && condition.kept !== status.kept) {
    const inAverage = condition.kept === null ? "Unknown" : percent(condition.kept);
    tile("keeping", inAverage, `average · stream ${percent(status.kept)}`, status.bypassed ? "off" : "");
  } else tile("keeping", percent(status.kept), least, status.bypassed ? "off" : "");

  const times = "× the ongoing activity";
  if (status.bypassed) tile("leaving", "All", "the output is raw", "warn");
  else if (status.is_left && status.left === null) tile("leaving", "✕ Not cleaned", "too little to learn from", "bad");
  else if (status.is_left) tile("leaving", `▲ ${status.left.toFixed(1)}`, times, "warn");
  else if (status.learning) tile("leaving", "–", "still learning", "off");
  else if (status.left === null) tile("leaving", "Unknown", "this method does not tell", "off");
  else tile("leaving", status.left.toFixed(1), times);

  const recovering = status.bads.filter(([, reason]) => isRecovering(reason)).length;
  const [bad, missed] = [status.bads.length - recovering, layout?.uncleaned.length];
  const faults = [missed && `${counted(missed, "sensor")} NOT CLEANED`, bad && counted(bad, "bad channel"), recovering && `${recovering} recovering`].filter(Boolean);
  const count = counted(status.removal?.patterns.length ?? status.rank, "component");
  tile("removing", count, faults.join(" · ") || "no bad channel", status.bypassed ? "off" : "");
  byId("removing").querySelector("p").classList.toggle("warn", faults.length > 0);

  byId("head").hidden = head.distance === null && !status.compensated;
  const moved = head.distance > head.limit;
  const limit = `${moved ? "OVER the limit of" : "limit"} ${plain(1000 * head.limit)} mm`;
  if (head.distance === null) tile("head", "Lost", "last position held", "warn");
  else tile("head", `${(1000 * head.distance).toFixed(1)} mm`, status.compensated ? "compensated" : limit, moved ? "warn" : "");
  meter("head", head.distance / head.limit);

  const late = latency.p99 > latency.budget;
  const budget = `${late ? "OVER the budget of" : "budget"} ${whole(1000 * latency.budget)} ms`;
  tile("latency", `${plain(1000 * latency.p99, 2)} ms`, `${budget} · median ${plain(1000 * latency.median, 2)} ms`, late ? "warn" : "");
  meter("latency", latency.p99 / latency.budget);

  showRecordings(status, layout);
}

function showFlow({ counts, rate, alerts, bypassed }) {
  const total = counts.gaps + counts.samples_skipped;
  losses = { total, time: total > losses.total ? performance.now() : losses.time };
  const detail = `${hertz(rate)} · ${counted(counts.gaps, "gap")} · ${whole(counts.samples_skipped)} skipped`;
  if (alerts.some((alert) => alert.stale)) setText(byId("flow").querySelector("p"), detail);
  else if (performance.now() - losses.time < LOSS_SHOWN) tile("flow", "▲ Dropouts", detail, "warn");
  else tile("flow", "● Live", detail, total || bypassed ? "" : "good");
  byId("flow").querySelector("p").classList.toggle("warn", total > 0);
}

function showRecordings({ recordings, can_record: canRecord, bypassed }, layout) {
  if (!canRecord) return tile("recording", "Off", "the settings name no file", "off");
  if (!recordings.length) return tile("recording", "■ Stopped", "no file is being written", "warn");
  const names = recordings.map(({ path, file }) => (file || path).split(/[\\/]/).at(-1)).join(", ");
  if (recordings.some(({ problem }) => problem)) return tile("recording", "✕ Failing", names, "bad");
  const seconds = Math.floor(Math.min(...recordings.map((file) => file.n_in_file)) / (layout?.sfreq ?? Infinity));
  const lost = Math.max(...recordings.map((file) => file.n_lost));
  const clock = `● ${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`;
  const faults = [lost && `${counted(lost, "sample")} lost`, bypassed && "NOT CLEANED"].filter(Boolean);
  tile("recording", clock, [...faults, names].join(" · "), faults.length ? "warn" : "good");
}

function meter(id, share) {
  byId(id).querySelector(".meter span").style.width = `${100 * Math.min(share, 1)}%`;
}

/** A `detail` of null keeps the last one. */
function tile(id, headline, detail, tone = "") {
  const node = byId(id);
  node.dataset.tone = tone;
  setText(node.querySelector("strong"), headline);
  if (detail === null) return;
  node.title = detail;
  setText(node.querySelector("p"), detail);
}
