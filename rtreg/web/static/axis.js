// The time axis under the plots.

import { clock } from "./format.js";
import { colours, createSurface, roundStep } from "./surface.js";

const STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800];
const LABEL_ROOM = 70;

export function createAxis(canvas, redraw) {
  const surface = createSurface(canvas, redraw);
  return (view, trS) =>
    surface({ ...view, changedFrom: Infinity }, trS, ({ pen, scale, width, height, pitch, x }) => {
      const least = (LABEL_ROOM * scale * trS) / pitch;
      const step = STEPS_S.find((seconds) => seconds >= least) ?? 3600 * roundStep(least / 3600);
      pen.fillStyle = colours().dim;
      pen.textAlign = "center";
      for (let seconds = Math.ceil((view.first * trS) / step) * step; ; seconds += step) {
        const at = Math.round(x(seconds / trS + 0.5));
        if (at > width - 18 * scale) break;
        pen.fillRect(at, 0, 1, 4 * scale);
        pen.fillText(clock(seconds), at, height - 7 * scale);
      }
    });
}
