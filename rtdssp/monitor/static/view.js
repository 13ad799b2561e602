// What the operator has chosen to look at, kept across a reload of this tab.

import { byId, isPressed } from "./dom.js";

const SELECTS = ["left-kind", "span"];
const SWITCHES = ["same-scale", "show-average", "show-traces", "show-analysis"];

/** Each of `parts` has a `view` to get and set. */
export function keepView(state, parts) {
  addEventListener("pagehide", () => {
    if (!state.layout) return;
    const view = {
      stream: state.layout.id,
      selects: SELECTS.map((id) => byId(id).value),
      switches: SWITCHES.map(isPressed),
      parts: parts.map((part) => part.view),
    };
    sessionStorage.setItem("view", JSON.stringify(view));
  });
  let view = JSON.parse(sessionStorage.getItem("view"));

  /** Call this once the page is set up for a stream. Another stream's view may not fit it. */
  return function restore() {
    if (view && view.stream === state.layout?.id) {
      SELECTS.forEach((id, k) => Object.assign(byId(id), { value: view.selects[k] }).dispatchEvent(new Event("change")));
      SWITCHES.forEach((id, k) => isPressed(id) === view.switches[k] || byId(id).click());
      parts.forEach((part, k) => (part.view = view.parts[k]));
    }
    if (state.layout) view = null;
  };
}
