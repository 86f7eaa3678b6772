// Chooses the run to show, and keeps the page up to date.

import { followRun } from "./feed.js";
import { clock, createTrace } from "./trace.js";

const POLL_MS = 1000;
const element = (id) => document.getElementById(id);
const named = (names) => Object.entries(names).map(([key, name]) => ({ key, name }));

const traces = [
  createTrace(element("shifts"), {
    title: "Shift, mm",
    series: named({ x_mm: "x right", y_mm: "y forward", z_mm: "z up" }),
    least: [-0.5, 0.5],
  }),
  createTrace(element("turns"), {
    title: "Turn, degrees",
    series: named({ rx_deg: "rx nod", ry_deg: "ry tilt", rz_deg: "rz shake" }),
    least: [-0.5, 0.5],
  }),
  createTrace(element("fd"), {
    title: "Framewise displacement, mm",
    series: named({ fd_mm: "FD" }),
    least: [0, 0.5],
  }),
];

let runs = [];
let feed = null;
let online = false;
let frame = null;

function draw() {
  frame = null;
  const run = runs.find(({ id }) => id === feed?.runId);
  const records = run ? feed.records : [];
  for (const trace of traces) trace(records, run?.tr_s ?? 1);
  const failed = records.filter(({ status }) => status !== "ok");
  element("failure").hidden = !failed.length;
  element("failure").textContent =
    `${failed.length} failed. The last is volume ${failed.at(-1)?.index}: ${failed.at(-1)?.reason}.`;
  element("empty").hidden = !online || runs.length > 0;
  document.body.classList.toggle("stale", !online);
  const progress = run && `${records.length} volumes, ${clock(records.length * run.tr_s)}`;
  const state = run ? `${progress}, ${run.state}` : "Waiting for a scanner";
  element("status").textContent = online ? state : "No connection to the server";
}

function redraw() {
  frame ??= requestAnimationFrame(draw);
}

function show(runId) {
  feed?.stop();
  feed = runId ? followRun(runId, redraw) : null;
  element("runs").value = runId;
  redraw();
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(3 * POLL_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function poll() {
  try {
    const [health, latest] = await Promise.all([get("/healthz"), get("/api/runs")]);
    element("endpoint").textContent = health.ingest;
    const isNew = latest[0]?.id !== runs[0]?.id;
    runs = latest;
    if (isNew) {
      const label = (run) => `${run.name || run.id} · ${new Date(run.started_at).toLocaleString()}`;
      element("runs").replaceChildren(...runs.map((run) => new Option(label(run), run.id)));
      show(runs[0]?.id);
    }
    online = true;
  } catch {
    online = false;
  }
  redraw();
  setTimeout(poll, POLL_MS);
}

element("runs").addEventListener("change", ({ target }) => show(target.value));
addEventListener("resize", redraw);
poll();
