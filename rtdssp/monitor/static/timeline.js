// Which stretch of time the traces show: live, or paused, scrolled and zoomed. Times here are sample numbers.

import { byId, setOptions, setPressed, setText } from "./dom.js";
import { listenForKeys } from "./keys.js";
import { duration, hertz } from "./numbers.js";

const SPANS = [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 60];
const FEWEST = 20; // samples in a span
const FAST = 10000; // Hz; such streams hold many stimuli a second
const DRAG = 4; // pixels that a click may slip
const SNAP = 4; // pixels about a click in which the cursor finds the strongest field
const WHEEL_STEP = 80;

/** Sends "change" when the stretch has, and "cursor" when that has. */
export class Timeline extends EventTarget {
  held = null; // where the page paused
  end = 0;
  cursor = null;
  reach = 0; // how far the cursor may yet move to a peak
  #oldest = 0;
  #span = 1;
  #wheel = 0;
  #averaged = 1;

  constructor(state) {
    super();
    this.state = state;
    byId("pause").onclick = () => this.#pause(this.held === null);
    byId("span").onchange = () => this.#zoom(byId("span").selectedIndex);
    byId("scroll").oninput = () => this.#moveTo(Number(byId("scroll").value));
    for (const canvas of [byId("left"), byId("right")]) {
      canvas.onpointerdown = (event) => this.#press(canvas, event);
      canvas.addEventListener("wheel", (event) => this.#turn(canvas, event), { passive: false });
    }
    listenForKeys(this.#keys(byId("right")));
  }

  /** The samples on show. */
  get span() {
    return this.#span;
  }

  reset() {
    const { sfreq } = this.state.layout;
    const spans = SPANS.filter((seconds) => seconds * sfreq >= FEWEST || seconds === SPANS.at(-1));
    setOptions("span", spans.map((seconds) => [seconds, duration(seconds)]), sfreq >= FAST ? 1 : 5);
    [this.#span, this.end] = [byId("span").value * sfreq, 0];
    this.#pause(false);
  }

  /** What a request needs, to get the past that the page paused on. */
  query() {
    return this.held === null ? {} : { stream: this.state.layout.id, held: this.held };
  }

  /** Note what the traces now show. */
  arrived({ end, oldest, averaged }) {
    if (this.held === null) this.end = end;
    [this.#oldest, this.#averaged] = [oldest, averaged];
    this.#describe();
  }

  /** Return a sample's time, in seconds before the present or the pause. */
  seconds(sample) {
    return (sample - (this.held ?? this.end)) / this.state.layout.sfreq;
  }

  place(cursor, reach = 0) {
    Object.assign(this, { cursor, reach });
    this.#describe();
    this.dispatchEvent(new Event("cursor"));
  }

  #pause(paused) {
    if (paused && (this.held !== null || !this.end)) return;
    this.held = paused ? Math.ceil(this.end) : null;
    setPressed("pause", paused);
    setText(byId("pause"), paused ? "Paused" : "Pause");
    byId("traces").classList.toggle("paused", paused);
    byId("looking-back").hidden = !paused;
    if (!paused) this.place(null);
    this.#moveTo(this.end);
  }

  #moveTo(end) {
    if (this.held !== null) this.end = Math.min(Math.max(end, this.#oldest + this.#span), this.held);
    this.#describe();
    this.dispatchEvent(new Event("change"));
  }

  /** Keep the sample `about` where it is on the screen, or else bring the cursor to the middle. */
  #zoom(index, about) {
    if (!this.state.layout) return;
    const [select, before] = [byId("span"), this.#span];
    select.selectedIndex = Math.min(Math.max(index, 0), select.length - 1);
    this.#span = select.value * this.state.layout.sfreq;
    if (about !== undefined) return this.#moveTo(about + ((this.end - about) * this.#span) / before);
    const seen = this.cursor !== null && this.cursor <= this.end && this.cursor >= this.end - before;
    this.#moveTo((seen ? this.cursor : this.end - before / 2) + this.#span / 2);
  }

  #at(canvas, x) {
    return this.end - this.#span * (1 - x / canvas.clientWidth);
  }

  /** A drag scrolls, and a click sets the cursor. Either pauses. */
  #press(canvas, down) {
    if (down.button || !this.end) return;
    this.#pause(true);
    const [end, perPixel] = [this.end, this.#span / canvas.clientWidth];
    let dragged = false;
    canvas.setPointerCapture(down.pointerId);
    canvas.onpointermove = ({ offsetX }) => {
      dragged ||= Math.abs(offsetX - down.offsetX) > DRAG;
      if (dragged) this.#moveTo(end - (offsetX - down.offsetX) * perPixel);
    };
    canvas.onpointerup = () => dragged || this.place(Math.max(Math.floor(this.#at(canvas, down.offsetX)), 0), Math.floor(SNAP * perPixel));
    canvas.onlostpointercapture = () => (canvas.onpointermove = canvas.onpointerup = null);
  }

  #turn(canvas, event) {
    if (this.held === null) return;
    event.preventDefault();
    const { deltaX, deltaY, deltaMode, offsetX } = event;
    if (Math.abs(deltaX) > Math.abs(deltaY)) return this.#moveTo(this.end + (deltaX * this.#span) / canvas.clientWidth);
    this.#wheel += deltaMode ? Math.sign(deltaY) * WHEEL_STEP : deltaY;
    if (Math.abs(this.#wheel) < WHEEL_STEP) return;
    this.#zoom(byId("span").selectedIndex + Math.sign(this.#wheel), this.#at(canvas, offsetX));
    this.#wheel = 0;
  }

  #keys(canvas) {
    const step = (direction) => {
      if (!this.end) return;
      this.#pause(true);
      const moved = this.cursor === null ? this.end - this.#span / 2 : this.cursor + direction * Math.max(this.#span / canvas.clientWidth, 1);
      this.place(Math.min(Math.max(Math.round(moved), this.#oldest), this.held - 1));
      if (this.cursor > this.end || this.cursor < this.end - this.#span) this.#moveTo(this.cursor + this.#span / 2);
    };
    const page = (direction) => {
      this.#pause(true);
      this.#moveTo(this.end + 0.8 * direction * this.#span);
    };
    return {
      " ": () => this.#pause(this.held === null),
      ArrowLeft: () => step(-1),
      ArrowRight: () => step(1),
      PageUp: () => page(-1),
      PageDown: () => page(1),
      ArrowUp: () => this.#zoom(byId("span").selectedIndex - 1),
      ArrowDown: () => this.#zoom(byId("span").selectedIndex + 1),
      Escape: () => this.place(null),
    };
  }

  #describe() {
    if (this.held === null) return;
    const { sfreq } = this.state.layout;
    Object.assign(byId("scroll"), { min: Math.min(this.#oldest + this.#span, this.held), max: this.held, value: this.end });
    byId("scroll").setAttribute("aria-valuetext", `${-this.seconds(this.end).toFixed(1)} s before the pause`);
    const cursor = this.cursor === null ? "" : `Cursor at ${this.seconds(this.cursor).toFixed(sfreq > 2000 ? 4 : 3).replace("-", "−")} s`;
    const averaged = this.#averaged > 1 ? ` · averaged to ${hertz(sfreq / this.#averaged)}` : "";
    setText(byId("paused-note"), (cursor || "Drag, turn the wheel, or click for a field map") + averaged);
  }
}
