// One slice through the head, with its edges named and a point that can be moved.

import { bytes, signedBytes } from "./api.js";
import { fromTemplate, mark, put } from "./dom.js";

const EDGES = ["left", "right", "top", "bottom"];
const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

function picture({ width, height, pixels, overlay }, signed) {
  const image = new ImageData(width, height);
  const { data } = image;
  const values = bytes(pixels);
  const map = overlay && signedBytes(overlay);
  for (let n = 0; n < values.length; n++) {
    const [value, r] = [values[n], map ? map[n] / 100 : 0];
    let colour = [value, value, value];
    if (r > 0) colour = [255, 330 * r - 60, 0];
    else if (r < 0) colour = [0, -330 * r - 30, 255];
    else if (signed) colour = diverging(value / 128 - 1);
    [data[4 * n], data[4 * n + 1], data[4 * n + 2]] = colour;
    data[4 * n + 3] = 255;
  }
  return image;
}

/** No change is black, so that only movement lights up. Its hues are not the overlay's. */
const diverging = (t) => (t > 0 ? [255 * t, 150 * t, 235 * t] : [-90 * t, -235 * t, -150 * t]);

export function createPlane(parent, onMove) {
  const figure = parent.appendChild(fromTemplate("plane"));
  const canvas = figure.querySelector("canvas");
  const point = figure.querySelector(".point");
  let plane, at;

  function move(across, up) {
    const inside = (value) => Math.max(0, Math.min(value, 1));
    at = [...at];
    [at[plane.across], at[plane.up]] = [inside(across), inside(up)];
    onMove(at);
  }

  figure.addEventListener("click", ({ clientX, clientY }) => {
    const { left, bottom, width, height } = canvas.getBoundingClientRect();
    move((clientX - left) / width, (bottom - clientY) / height);
  });
  figure.addEventListener("keydown", (event) => {
    const step = STEPS[event.key];
    if (!step) return;
    event.preventDefault();
    move(at[plane.across] + step[0] / plane.width, at[plane.up] + step[1] / plane.height);
  });

  return (newPlane, newAt, signed) => {
    [plane, at] = [newPlane, newAt];
    const { name, width, height, width_mm, height_mm } = plane;
    Object.assign(canvas, { width, height });
    canvas.getContext("2d").putImageData(picture(plane, signed), 0, 0);
    mark(figure, "data-plane", name);
    mark(figure, "aria-label", `The ${name} slice. Arrow keys move the point.`);
    figure.style.flexGrow = width_mm;
    figure.style.setProperty("--aspect", width_mm / height_mm);
    for (const edge of EDGES) put(figure.querySelector(`.${edge}`), plane[edge]);
    point.style.left = `${100 * at[plane.across]}%`;
    point.style.top = `${100 * (1 - at[plane.up])}%`;
  };
}
