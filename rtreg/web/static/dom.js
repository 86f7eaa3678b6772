// Small helpers for the document. Text only ever goes in as text.

export const byId = (id) => document.getElementById(id);

/** A new element. Children that are strings become text nodes. */
export function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** Writing the same text again would cost a layout, and make a screen reader repeat it. */
export function put(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function mark(node, attribute, value) {
  if (node.getAttribute(attribute) !== String(value)) node.setAttribute(attribute, value);
}

export function reveal(node, shown) {
  node.toggleAttribute("hidden", !shown);
}

const built = new WeakMap();

/** Rebuilds a node's children only when `data` has changed, so that focus and selection last. */
export function fill(node, data, build) {
  const key = JSON.stringify(data);
  if (built.get(node) === key) return;
  built.set(node, key);
  node.replaceChildren(...build(data));
}

export const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

export const row = (cells, tag = "td") => make("tr", {}, ...cells.map((c) => make(tag, {}, c)));

/** A function that asks for `draw` in the next frame, however often it is called. */
export function oncePerFrame(draw) {
  let asked = false;
  return () => {
    if (asked) return;
    asked = true;
    requestAnimationFrame(() => {
      asked = false;
      draw();
    });
  };
}
