// The buttons that act on the service. They show its state, never a hoped-for one.

import { isOutage, post } from "./api.js";
import { byId, isPressed, setPressed, setText } from "./dom.js";

const TIMEOUT = 15000;
const SHOWN = { done: 4000, refused: 10000 };

export class Controls {
  #timer = 0;
  #locked = false;
  #recording = false;

  /** `changed` is called after each command. */
  constructor(changed) {
    this.changed = changed;
    byId("bypass").onclick = () => this.#run(isPressed("bypass") ? "bypass-off" : "bypass-on");
    byId("freeze").onclick = () => this.#run(isPressed("freeze") ? "resume" : "freeze");
    byId("reset").onclick = () => {
      const lost = `what the filter has learned${this.#locked ? ", and every trial" : ""}`;
      const thaws = isPressed("freeze") ? " This also ends Freeze." : "";
      this.#confirm("reset", `Forget ${lost}? Interference passes until it has learned again.${thaws}`, "Reset");
    };
    byId("reset-average").onclick = () => this.#confirm("reset-average", "Discard every trial averaged so far?", "Reset");
    for (const what of ["filter", "average"]) {
      byId(`save-${what}`).onclick = () => this.#run(`save-${what}`);
    }
    byId("record").onclick = () => {
      if (!this.#recording) return this.#run("start-recording");
      this.#confirm("stop-recording", "Stop the recording? Cleaning and the live outputs go on.", "Stop recording");
    };
    byId("note-form").onsubmit = (event) => {
      event.preventDefault();
      this.#note();
    };
  }

  /** `status` is null when the service cannot be reached. */
  update(status) {
    for (const button of document.querySelectorAll(".command")) button.disabled = !status?.stream;
    if (!status?.counts) return;
    setPressed("bypass", status.bypassed);
    setPressed("freeze", status.frozen);
    this.#locked = Boolean(status.conditions);
    this.#recording = status.recordings.length > 0;
    byId("save-filter").hidden = this.#locked;
    Object.assign(byId("record"), { hidden: !status.can_record, disabled: false });
    setText(byId("record"), this.#recording ? "Stop" : "Start");
  }

  /** Return the `refusal` if the request failed, or else what the service says that it has `done`. */
  async send(route, content) {
    try {
      const { refusal, done = "" } = await post(route, content, TIMEOUT);
      return { refusal: refusal && `Not done: ${refusal}`, done };
    } catch (error) {
      if (isOutage(error)) return { refusal: "The service did not answer." };
      throw error;
    } finally {
      this.changed();
    }
  }

  async #run(action, more = {}) {
    const { refusal, done } = await this.send("command", { action, ...more });
    const [outcome, className] = [byId("outcome"), refusal ? "refused" : "done"];
    Object.assign(outcome, { textContent: refusal || done, hidden: !(refusal || done), className });
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => (outcome.hidden = true), SHOWN[className]);
    return !refusal;
  }

  /** The field is free for the next note at once, and gets this one back if it was not written. */
  async #note() {
    const text = byId("note").value.trim();
    if (!text) return;
    byId("note").value = "";
    if (!(await this.#run("note", { text }))) byId("note").value ||= text;
  }

  #confirm(action, question, answer) {
    const dialog = byId("confirm");
    byId("question").textContent = question;
    byId("agree").textContent = answer;
    dialog.returnValue = "";
    dialog.onclose = () => dialog.returnValue && this.#run(action);
    dialog.showModal();
  }
}
