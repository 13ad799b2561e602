// The buttons that act on the service. They show its state, never a hoped-for one.

import { isOutage, post } from "./api.js";
import { byId, isPressed, setPressed } from "./dom.js";

const TIMEOUT = 15000;
const REFUSAL_SHOWN = 8000;

export class Controls {
  #timer = 0;
  #locked = false;

  /** `changed` is called after each command. */
  constructor(changed) {
    this.changed = changed;
    byId("bypass").onclick = () => this.#run(isPressed("bypass") ? "bypass-off" : "bypass-on");
    byId("freeze").onclick = () => this.#run(isPressed("freeze") ? "resume" : "freeze");
    byId("reset").onclick = () => {
      const lost = `what the filter has learned${this.#locked ? ", and every trial" : ""}`;
      this.#confirm("reset", `Forget ${lost}? Interference passes until it has learned again.`);
    };
    byId("reset-average").onclick = () => this.#confirm("reset-average", "Discard every trial averaged so far?");
  }

  /** `status` is null when the service cannot be reached. */
  update(status) {
    for (const button of document.querySelectorAll(".command")) button.disabled = !status?.stream;
    if (!status?.stream) return;
    setPressed("bypass", Boolean(status.bypassed));
    setPressed("freeze", Boolean(status.frozen));
    this.#locked = Boolean(status.conditions);
    byId("reset-average").hidden = !this.#locked;
  }

  /** Return why the command failed, or nothing. */
  async send(action, channel) {
    try {
      const { refusal } = await post("command", { action, channel }, TIMEOUT);
      return refusal && `Not done: ${refusal}`;
    } catch (error) {
      if (isOutage(error)) return "The service did not answer.";
      throw error;
    } finally {
      this.changed();
    }
  }

  async #run(action) {
    const refusal = await this.send(action);
    Object.assign(byId("refusal"), { textContent: refusal, hidden: !refusal });
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => (byId("refusal").hidden = true), REFUSAL_SHOWN);
  }

  #confirm(action, question) {
    const dialog = byId("confirm");
    byId("question").textContent = question;
    dialog.returnValue = "";
    dialog.onclose = () => dialog.returnValue && this.#run(action);
    dialog.showModal();
  }
}
