// Text reaches the page only through textContent, so no name can become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Leave unchanged text alone, so that a screen reader does not repeat it. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export const isPressed = (id) => byId(id).getAttribute("aria-pressed") === "true";
export const setPressed = (id, pressed) => byId(id).setAttribute("aria-pressed", String(pressed));
