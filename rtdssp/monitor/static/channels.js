// Which channels are shown, and marking them bad or good.

import { byId, element, setText } from "./dom.js";

const AT_FIRST = 8;
const MOST = 32;
const HINT = `Tick up to ${MOST} to show. A bad channel does not influence the others.`;

export class Channels {
  #items = [];

  constructor(state, controls) {
    Object.assign(this, { state, controls });
    byId("choose").onclick = () => {
      setText(byId("channels-note"), HINT);
      byId("channels").showModal();
    };
    byId("previous").onclick = () => this.#step(-1);
    byId("next").onclick = () => this.#step(1);
    byId("search").oninput = () => this.update();
  }

  /** Begin with channels from all over the array. */
  reset() {
    const { main, mapped, channels } = this.state.layout;
    const count = Math.min(AT_FIRST, mapped.length);
    this.state.shown = Array.from({ length: count }, (_, k) => main[mapped[Math.floor((k * mapped.length) / count)]]);
    this.#items = channels.map((name, row) => {
      const box = element("input", { type: "checkbox", onchange: () => this.#toggle(row) });
      const button = element("button", { onclick: () => this.#mark(name) });
      const reason = element("span");
      return { name, box, button, reason, item: element("li", {}, element("label", {}, box, name), reason, button) };
    });
    byId("channel-list").replaceChildren(...this.#items.map(({ item }) => item));
  }

  update() {
    const { shown, bads } = this.state;
    const wanted = byId("search").value.trim().toLowerCase();
    this.#items.forEach(({ name, box, button, reason, item }, row) => {
      box.checked = shown.includes(row);
      box.disabled = shown.length === (box.checked ? 1 : MOST);
      setText(reason, bads.has(name) ? `✕ ${bads.get(name)}` : "");
      setText(button, bads.has(name) ? "Mark good" : "Mark bad");
      item.hidden = !`${name} ${bads.has(name) ? "bad" : ""}`.toLowerCase().includes(wanted);
    });
  }

  #toggle(row) {
    const { shown } = this.state;
    this.state.shown = shown.includes(row) ? shown.filter((other) => other !== row) : [...shown, row].sort((a, b) => a - b);
    this.update();
  }

  /** Move neighbours on by a page, and a scattered choice by one, so that every channel comes by. */
  #step(direction) {
    const { shown, layout } = this.state;
    if (!layout) return;
    const total = layout.channels.length;
    const together = shown.every((row, k) => row === (shown[0] + k) % total);
    this.state.shown = shown.map((row) => (row + total + direction * (together ? shown.length : 1)) % total);
    this.update();
  }

  async #mark(name) {
    const bad = this.state.bads.has(name);
    const refusal = await this.controls.send(bad ? "mark-good" : "mark-bad", name);
    const done = bad ? `${name} is taken back once it agrees with the others.` : `${name} is marked bad.`;
    setText(byId("channels-note"), refusal || done);
  }
}
