// The carpet plot: a row for each sampled voxel, a column for each volume.

import { colours, createSurface, packed, paintBands, paintPixels } from "./surface.js";

const ROWS = 120;
const CONTRAST = 2; // grey levels for each 0.1%

const greys = (middle) =>
  Uint32Array.from({ length: 256 }, (_, n) => {
    const grey = middle + CONTRAST * (n - 128);
    return packed(grey, grey, grey);
  });
// Mid-grey would glare in a dim room.
const [DARK, LIGHT] = [greys(84), greys(150)];

export function createCarpet(canvas, redraw) {
  const surface = createSurface(canvas, redraw);
  return (view) =>
    surface(view, null, (frame) => {
      const { pen, scale, height, left } = frame;
      paintPixels(frame, ROWS, (pixels, width) => weave(pixels, width, frame, view.records.carpet));
      paintBands(frame, view.records.motion);
      pen.fillStyle = colours().dim;
      pen.textAlign = "right";
      pen.fillText("top", left - 7 * scale, 7 * scale);
      pen.fillText("base", left - 7 * scale, height - 7 * scale);
    });
}

function weave(pixels, width, { start, indexAt }, carpet) {
  const shades = colours().theme === "light" ? LIGHT : DARK;
  for (let column = 0; column < width; column++) {
    const values = strongest(carpet, indexAt(start + column), indexAt(start + column + 1));
    if (!values) continue;
    for (let row = 0; row < ROWS; row++) {
      pixels[(ROWS - 1 - row) * width + column] = shades[values[row] + 128];
    }
  }
}

/** Of the volumes that share a pixel, the most disturbed: a mean would hide it. */
function strongest(carpet, begin, end) {
  let best = carpet[Math.floor(begin)];
  for (let n = Math.floor(begin) + 1; n < Math.floor(end); n++) {
    if (carpet[n]?.strength > (best?.strength ?? -1)) best = carpet[n];
  }
  return best?.values;
}
