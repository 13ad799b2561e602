// The keys of the traces work wherever the focus is, except where they are needed to type or to choose.

import { isShown } from "./dom.js";

let byPointer = false;

/** `actions` are by the key's name. Space never presses a button, since one of those is Bypass. */
export function listenForKeys(actions) {
  const isOurs = ({ target, key, ctrlKey, metaKey, altKey }) => {
    if (!(key in actions) || document.querySelector("dialog[open]") || target.matches("input[type=text]")) return false;
    return key === " " || !(ctrlKey || metaKey || altKey || (key !== "Escape" && target.matches("select, input, ol")));
  };
  addEventListener("keydown", (event) => {
    byPointer = false;
    if (!isOurs(event) || !(isShown("right") || event.key === " ")) return;
    event.preventDefault();
    if (isShown("right")) actions[event.key]();
  });
  addEventListener("keyup", (event) => event.key === " " && isOurs(event) && event.preventDefault());
  // A list that was used with the mouse gives the arrows back.
  addEventListener("pointerdown", () => (byPointer = true));
  addEventListener("change", ({ target }) => byPointer && target.matches("select, input[type=range]") && target.blur());
}
