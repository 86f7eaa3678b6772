// Moves the timeline by pointer, key and button.

import { byId, reveal } from "./dom.js";

const DRAG_PIXELS = 8;

export function steer(timeline, redraw) {
  const [area, field, selection] = ["plots", "plot-field", "selection"].map(byId);
  const actions = {
    "+": () => timeline.zoom(0.5),
    "=": () => timeline.zoom(0.5),
    "-": () => timeline.zoom(2),
    Escape: () => timeline.reset(),
    ArrowLeft: (stride) => timeline.step(-stride),
    ArrowRight: (stride) => timeline.step(stride),
    Home: () => timeline.pin(0),
    End: () => timeline.pin(Infinity),
    PageUp: () => timeline.pan(-0.5),
    PageDown: () => timeline.pan(0.5),
  };
  let pressed = null;

  function on(node, type, handle) {
    const listener = (event) => {
      handle(event);
      redraw();
    };
    node.addEventListener(type, listener, { passive: false });
  }

  function fraction({ clientX }) {
    const { left, width } = field.getBoundingClientRect();
    return Math.max(0, Math.min((clientX - left) / width, 1));
  }

  const dragged = (event) => pressed && Math.abs(event.clientX - pressed.clientX) > DRAG_PIXELS;
  const stretch = (event) => [fraction(pressed), fraction(event)].sort((a, b) => a - b);

  function release() {
    pressed = timeline.hovered = null;
    reveal(selection, false);
  }

  for (const button of document.querySelectorAll("[data-key]")) {
    on(button, "click", () => actions[button.dataset.key]());
  }
  on(area, "keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || !actions[event.key]) return;
    event.preventDefault();
    actions[event.key](event.shiftKey ? 10 : 1);
  });
  on(area, "wheel", (event) => {
    if (!event.ctrlKey) return; // a plain wheel scrolls the page
    event.preventDefault();
    timeline.zoom(event.deltaY < 0 ? 0.8 : 1.25);
  });
  on(area, "pointerdown", (event) => {
    if (event.button !== 0) return;
    pressed = event;
    area.setPointerCapture(event.pointerId);
  });
  on(area, "pointermove", (event) => {
    timeline.hovered = timeline.at(fraction(event));
    reveal(selection, dragged(event));
    if (!pressed) return;
    const [from, to] = stretch(event);
    Object.assign(selection.style, { left: `${100 * from}%`, width: `${100 * (to - from)}%` });
  });
  on(area, "pointerup", (event) => {
    if (dragged(event)) {
      const [from, to] = stretch(event).map((end) => timeline.at(end));
      timeline.show(from, to - from + 1);
    } else if (pressed) {
      timeline.pin(timeline.at(fraction(event)));
    }
    release();
  });
  on(area, "dblclick", () => timeline.reset());
  on(area, "pointerleave", release);
  on(area, "pointercancel", release);
}
