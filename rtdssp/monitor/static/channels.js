// The list of all channels: showing one, and marking it bad or good.

import { byId, element, setText } from "./dom.js";

const HINT = "Tick a channel to show it in a row of its own. A bad channel does not influence the others.";

export const isRecovering = (reason) => reason.startsWith("recovering");

export class Channels {
  #items = [];

  constructor(state, selection, controls) {
    Object.assign(this, { state, selection, controls });
    byId("choose").onclick = () => {
      setText(byId("channels-note"), HINT);
      byId("channels").showModal();
      this.#update();
    };
    byId("search").oninput = () => this.#update();
    selection.addEventListener("change", () => this.#update());
  }

  reset() {
    const { rows, channels, uncleaned } = this.state.layout;
    this.#items = rows.map(({ name, kind }, row) => {
      const cleaned = row < channels.length;
      const box = element("input", { type: "checkbox", onchange: () => this.selection.flip([row]) });
      const button = element("button", { onclick: () => this.#mark(name), hidden: !cleaned });
      const missed = uncleaned.includes(row);
      const remark = element("span", { className: cleaned || missed ? "" : "kind" }, missed ? "not cleaned" : kind);
      return { name, cleaned, box, button, remark, item: element("li", {}, element("label", {}, box, name), remark, button) };
    });
    byId("channel-list").replaceChildren(...this.#items.map(({ item }) => item));
    this.#update();
  }

  #update() {
    if (!byId("channels").open) return;
    const { bads } = this.state;
    const wanted = byId("search").value.trim().toLowerCase();
    this.#items.forEach(({ name, cleaned, box, button, remark, item }, row) => {
      box.checked = this.selection.has(row);
      if (cleaned) setText(remark, bads.has(name) ? `${this.#isBad(name) ? "✕" : "↻"} ${bads.get(name)}` : "");
      setText(button, this.#isBad(name) ? "Mark good" : "Mark bad");
      item.hidden = !`${name} ${bads.has(name) ? "bad" : ""} ${remark.textContent}`.toLowerCase().includes(wanted);
    });
  }

  /** One that is recovering is left out for now, but has been marked good already. */
  #isBad(name) {
    return this.state.bads.has(name) && !isRecovering(this.state.bads.get(name));
  }

  async #mark(name) {
    const bad = this.#isBad(name);
    const { refusal } = await this.controls.send("command", { action: bad ? "mark-good" : "mark-bad", channel: name });
    const done = bad ? `${name} is taken back once it agrees with the others.` : `${name} is marked bad.`;
    setText(byId("channels-note"), refusal || done);
  }
}
