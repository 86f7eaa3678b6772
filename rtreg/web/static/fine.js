// The slices' trace, fine and light under the volumes'. A failed slice is a gap.

import { PARAMETERS, STRIDE } from "./poses.js";
import { colours, packedColour, writeBar } from "./surface.js";

const LINE_PITCH = 16; // pixels a volume, under which the line gives way to its envelope
const WHOLE_PITCH = 2; // under this, a volume's slices are not told apart

export const isLine = ({ pitch, scale }) => pitch >= LINE_PITCH * scale;

/** Calls `visit` with each pose's pixel and value, in order of time. A gap has NaN for both. */
function walk({ x, from, to, pitch }, poses, key, visit) {
  const part = 1 + PARAMETERS.indexOf(key);
  for (let index = from, end = Math.min(to, poses.volumes.length); index < end; index++) {
    const [values, edge] = [poses.volumes[index], x(index)];
    if (!values.length) visit(NaN, NaN);
    for (let at = 0; at < values.length; at += STRIDE) {
      visit(edge + values[at] * pitch, values[at + part]);
    }
  }
}

export function paintFineLine(frame, poses, { key, colour }, y) {
  const { pen, scale } = frame;
  Object.assign(pen, { strokeStyle: colours()[colour], lineWidth: scale, globalAlpha: 0.7 });
  pen.beginPath();
  let joined = false;
  walk(frame, poses, key, (at, value) => {
    const measured = !Number.isNaN(value);
    // The small step makes a lone slice show.
    if (measured && !joined) pen.moveTo(at - scale, y(value));
    if (measured) pen.lineTo(at, y(value));
    joined = measured;
  });
  pen.stroke();
  pen.globalAlpha = 1;
}

/** One bar a pixel, from the least to the greatest value in it. */
export function writeFineEnvelope(image, frame, poses, { key, colour }, y) {
  const lows = new Float32Array(image.count).fill(Infinity);
  const highs = new Float32Array(image.count).fill(-Infinity);
  const widen = frame.pitch < WHOLE_PITCH * frame.scale ? widenByVolume : widenBySlice;
  widen(lows, highs, frame, poses, key);
  const shade = packedColour(colour, 120);
  for (let at = 0; at < image.count; at++) {
    if (lows[at] > highs[at]) continue;
    writeBar(image, at, Math.round(y(highs[at])), Math.round(y(lows[at]) + frame.scale), shade);
  }
}

function widenByVolume(lows, highs, { start, indexAt }, poses, key) {
  const [least, greatest] = poses.ranges[key];
  for (let at = 0; at < lows.length; at++) {
    const begin = Math.floor(indexAt(start + at));
    const end = Math.min(Math.max(Math.floor(indexAt(start + at + 1)), begin + 1), least.length);
    for (let n = begin; n < end; n++) {
      if (least[n] < lows[at]) lows[at] = least[n];
      if (greatest[n] > highs[at]) highs[at] = greatest[n];
    }
  }
}

function widenBySlice(lows, highs, frame, poses, key) {
  function widen(at, value) {
    if (at < 0 || at >= lows.length) return;
    if (value < lows[at]) lows[at] = value;
    if (value > highs[at]) highs[at] = value;
  }
  let lastAt = NaN;
  let last = NaN;
  walk(frame, poses, key, (pixel, value) => {
    const at = Math.floor(pixel) - frame.start;
    if (!Number.isNaN(value)) {
      // The last pose holds until this one, so that few groups in a volume leave no false gaps.
      for (let between = lastAt + 1; between <= at; between++) widen(between, last);
      widen(at, value);
    }
    lastAt = at;
    last = value;
  });
}
