// The stack of plots: what each shows, its legend, and the cursor over them all.

import { createAxis } from "./axis.js";
import { createCarpet } from "./carpet.js";
import { byId, fill, make, mark, put, reveal } from "./dom.js";
import { clock, fixed } from "./format.js";
import { PLOTTED_REGIONS } from "./records.js";
import { createTrace } from "./trace.js";

const COLOURS = ["first", "second", "third", "fourth"];
const coloured = (names) =>
  Object.entries(names).map(([key, name], n) => ({ key, name, colour: COLOURS[n] }));

const SHIFTS = coloured({ x_mm: "right", y_mm: "forward", z_mm: "up" });
const TURNS = coloured({ rx_deg: "nod", ry_deg: "tilt", rz_deg: "shake" });
const FD = { key: "fd_mm", name: "raw", colour: "text" };
const FILTERED = { key: "fd_filtered_mm", name: "filtered", colour: "first" };

const PLOTS = {
  "plot-fd": ({ limits, summary }) => ({
    series: summary.usable[0].filtered_volumes !== null ? [FD, FILTERED] : [FD],
    least: [0, 1.6 * limits.usable_fd_mm],
    // One great jerk would flatten the thresholds into the axis.
    most: Math.max(1.5 * limits.jerk_mm, 2 * limits.usable_fd_mm),
    rules: [
      ...limits.fd_thresholds_mm
        .filter((value) => value !== limits.usable_fd_mm)
        .map((value) => ({ value, colour: "dim", faint: true })),
      { value: limits.usable_fd_mm, colour: "watch", name: "usable" },
      { value: limits.jerk_mm, colour: "act", name: "jerk" },
    ],
  }),
  "plot-shifts": () => ({ series: SHIFTS, least: [-0.5, 0.5] }),
  "plot-turns": () => ({ series: TURNS, least: [-0.5, 0.5] }),
  "plot-task": ({ regions, has_design }) => ({
    series: regions
      .slice(0, PLOTTED_REGIONS)
      .map((label, n) => ({ key: `region${n}`, name: `#${label}`, colour: COLOURS[n] })),
    // Without regions the axis is the response's, which is drawn from 0.15 to 0.85 of the height.
    least: regions.length ? [-1, 1] : [-0.15 / 0.7, 0.85 / 0.7],
    backdrop: has_design ? "response" : null,
  }),
};

function showLegend(legend, { series, rules = [], backdrop }, columns, index) {
  const entries = [
    ...series.map((entry) => ({ ...entry, kind: "line" })),
    ...(backdrop ? [{ key: backdrop, name: "expected", colour: "dim", kind: "area" }] : []),
    ...rules.filter(({ name }) => name).map((rule) => ({ ...rule, kind: "rule" })),
  ];
  fill(legend, entries, () =>
    entries.map(({ name, kind, colour }) =>
      make("span", { className: `key ${kind} ${colour}` }, `${name} `, make("b")),
    ),
  );
  entries.forEach(({ key, value }, n) => {
    put(legend.children[n].lastChild, key ? fixed(columns[key]?.[index], 2) : String(value));
  });
}

function describe(motion, measures, trS) {
  if (!motion) return "No volume yet";
  const remarks = [`Volume ${motion.index}`, clock(motion.index * trS)];
  if (motion.status === "failed") remarks.push(`failed: ${motion.reason}`);
  if (motion.status === "unsteady") remarks.push("before steady state");
  if (measures?.spoiled_slices?.length) {
    remarks.push(`spoiled slices: ${measures.spoiled_slices.join(", ")}`);
  }
  return remarks.join(" · ");
}

export function createPlots(timeline, redraw) {
  const canvasOf = (id) => byId(id).querySelector("canvas");
  const traces = Object.keys(PLOTS).map((id) => [id, createTrace(canvasOf(id), redraw)]);
  const carpet = createCarpet(canvasOf("plot-carpet"), redraw);
  const axis = createAxis(byId("axis"), redraw);

  return (run, records) => {
    const { first, span, cursor } = timeline;
    const index = cursor ?? records.motion.length - 1;
    const view = { records, first, span, changedFrom: records.takeChanged() };
    reveal(byId("plot-task"), run.has_design || run.regions.length);
    put(byId("task-title"), run.regions.length ? "Regions, % change" : "Task");
    for (const [id, trace] of traces) {
      const plot = PLOTS[id](run);
      trace(view, plot);
      showLegend(byId(id).querySelector(".legend"), plot, records.columns, index);
    }
    carpet(view);
    axis(view, run.tr_s);

    const text = describe(records.motion[index], records.measures[index], run.tr_s);
    put(byId("readout"), text);
    mark(byId("run"), "data-cursor", cursor !== null);
    mark(byId("plots"), "aria-valuemax", Math.max(records.motion.length - 1, 0));
    mark(byId("plots"), "aria-valuenow", Math.max(index, 0));
    mark(byId("plots"), "aria-valuetext", cursor === null ? "The newest volume" : text);
    mark(byId("whole"), "data-wanted", timeline.chosen);
    reveal(byId("cursor"), cursor !== null && cursor >= first && cursor < first + span);
    if (cursor !== null) byId("cursor").style.left = `${(100 * (cursor + 0.5 - first)) / span}%`;
  };
}
