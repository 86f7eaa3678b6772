// Series against time. What was not measured is a gap, never a zero.

import { isLine, paintFineLine, writeFineEnvelope } from "./fine.js";
import { fixed } from "./format.js";
import {
  colours,
  createSurface,
  packedColour,
  paintBands,
  paintPixels,
  roundStep,
  writeBar,
} from "./surface.js";

const PAD = 7; // room for half a label above and below
const DENSE_PITCH = 1; // pixels a volume, under which a line gives way to its envelope

export function createTrace(canvas, redraw) {
  const surface = createSurface(canvas, redraw);
  return (view, { series, least, most = Infinity, rules = [], backdrop }) => {
    const { columns, motion, poses, hasPoses } = view.records;
    const fine = hasPoses ? series.filter(({ key }) => key in poses.ranges).reverse() : [];
    const range = extent(
      series.flatMap(({ key }) => [columns[key] ?? [], ...(poses.ranges[key] ?? [])]),
      view,
      least,
      most,
    );
    surface(view, [range, series, rules, backdrop], (frame) => {
      const { pen, scale, width, height, left } = frame;
      const perUnit = (height - 2 * PAD * scale) / (range.high - range.low);
      const y = (value) => PAD * scale + (range.high - value) * perUnit;
      paintGrid(frame, range, y, perUnit);
      pen.beginPath();
      pen.rect(left, 0, width, height);
      pen.clip();
      // The first series is the chief one, so it goes on top.
      const layers = series.map(({ key, colour }) => [columns[key] ?? [], colour]).reverse();
      const dense = frame.pitch < DENSE_PITCH * scale;
      const [lines, envelopes] = isLine(frame) ? [fine, []] : [[], fine];
      if (dense || backdrop || envelopes.length) {
        paintPixels(frame, height, (pixels, count) => {
          const image = { pixels, count, height };
          if (backdrop) writeBackdrop(image, frame, columns[backdrop] ?? []);
          for (const entry of envelopes) writeFineEnvelope(image, frame, poses, entry, y);
          if (dense) for (const layer of layers) writeEnvelope(image, frame, ...layer, y);
        });
      }
      for (const entry of lines) paintFineLine(frame, poses, entry, y);
      if (!dense) for (const layer of layers) paintLine(frame, ...layer, y);
      for (const rule of rules) paintRule(frame, rule, y);
      for (const { key, capped } of series) {
        if (capped) paintOverflow(frame, columns[key] ?? [], range.high);
      }
      paintBands(frame, motion);
    });
  };
}

/** In round steps, so that the axis seldom moves. */
function extent(columns, { first, span }, [low, high], most) {
  for (const column of columns) {
    for (let n = first, end = Math.min(first + span, column.length); n < end; n++) {
      if (column[n] < low) low = column[n];
      if (column[n] > high) high = column[n];
    }
  }
  high = Math.min(high, most);
  const step = roundStep((high - low) / 8);
  return { low: Math.floor(low / step) * step, high: Math.ceil(high / step) * step };
}

/** Round values, or on a plot too low for two of those, its ends: zero alone gives no scale. */
function ticks({ low, high }, room) {
  const step = roundStep(Math.max(room, (high - low) / 5));
  const values = [];
  for (let n = Math.ceil(low / step - 1e-6); n * step <= high + 1e-6; n++) values.push(n * step);
  return (values.length > 1 ? values : [low, high]).map((value) => Number(value.toPrecision(6)));
}

function paintGrid({ pen, scale, width, left }, range, y, perUnit) {
  const values = ticks(range, (15 * scale) / Math.abs(perUnit));
  const digits = Math.max(...values.map((value) => String(value).split(".")[1]?.length ?? 0));
  pen.textAlign = "right";
  for (const value of values) {
    pen.fillStyle = colours().line;
    pen.fillRect(left, Math.round(y(value)), width, 1);
    pen.fillStyle = colours().dim;
    pen.fillText(fixed(value, digits), left - 7 * scale, y(value));
  }
}

function paintRule({ pen, scale, width, start }, { value, colour, faint }, y) {
  const [dash, period] = (faint ? [1, 6] : [8, 12]).map((length) => Math.round(length * scale));
  pen.fillStyle = colours()[colour];
  for (let at = start - (start % period); at < width; at += period) {
    pen.fillRect(at, Math.round(y(value)), dash, Math.round(scale));
  }
}

/** Caps what runs off the top, which could otherwise pass for a gap. */
function paintOverflow({ pen, scale, x, from, to, pitch }, column, high) {
  pen.fillStyle = colours().act;
  let painted;
  for (let n = from; n < to; n++) {
    if (!(column[n] > high) || Math.floor(x(n)) === painted) continue;
    painted = Math.floor(x(n));
    pen.fillRect(painted, 0, Math.ceil(pitch), Math.round(3 * scale));
  }
}

function paintLine({ pen, scale, x, from, to, pitch }, column, colour, y) {
  pen.strokeStyle = colours()[colour];
  pen.lineWidth = (pitch > 3 * scale ? 2 : 1.5) * scale;
  pen.lineCap = pen.lineJoin = "round";
  pen.beginPath();
  let joined = false;
  for (let n = from; n < to; n++) {
    const measured = Number.isFinite(column[n]);
    // The small step makes a lone volume show as a dash.
    if (measured && !joined) pen.moveTo(x(n + 0.5) - 2 * scale, y(column[n]));
    if (measured) pen.lineTo(x(n + 0.5), y(column[n]));
    joined = measured;
  }
  pen.stroke();
}

/** A series that runs from about 0 to 1, as an area behind the others. */
function writeBackdrop(image, { start, indexAt }, column) {
  const colour = packedColour("dim", 70);
  for (let at = 0; at < image.count; at++) {
    const index = Math.max(indexAt(start + at) - 0.5, 0);
    const n = Math.floor(index);
    const value = column[n] + (index - n) * (column[n + 1] - column[n]);
    const top = Math.round(image.height * (0.85 - 0.7 * value));
    if (Number.isFinite(top)) writeBar(image, at, top, image.height, colour);
  }
}

/** One bar a pixel, from the least to the greatest value in it: no jerk is thinned away. */
function writeEnvelope(image, { scale, start, indexAt }, column, name, y) {
  const [colour, thickness] = [packedColour(name), Math.round(1.4 * scale)];
  for (let at = 0; at < image.count; at++) {
    const begin = Math.floor(indexAt(start + at));
    const end = Math.min(Math.max(Math.floor(indexAt(start + at + 1)), begin + 1), column.length);
    let low = Infinity;
    let high = -Infinity;
    for (let n = begin; n < end; n++) {
      if (column[n] < low) low = column[n];
      if (column[n] > high) high = column[n];
    }
    if (low > high) continue;
    const before = begin ? column[begin - 1] : NaN;
    if (before < low) low = before;
    if (before > high) high = before;
    writeBar(image, at, Math.round(y(high)), Math.round(y(low)) + thickness, colour);
  }
}
