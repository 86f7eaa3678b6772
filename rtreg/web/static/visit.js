// Usable time at each threshold, and the runs that make up the visit.

import { request, runPath } from "./api.js";
import { usableOf } from "./board.js";
import { byId, fill, make, put, reveal, row } from "./dom.js";
import { floored, runName } from "./format.js";
import { runLink } from "./route.js";

let shown = {};

async function moveTo(visit) {
  try {
    await request(runPath(shown.runId), "PATCH", { visit });
  } catch (error) {
    put(byId("visit-problem"), error.message);
  }
}

byId("new-visit").addEventListener("click", () => moveTo(shown.runId));
byId("join-visit").addEventListener("click", () => moveTo(shown.previous));

async function findPrevious(run, into) {
  const runs = await request("/api/runs").catch(() => []);
  const older = runs.slice(runs.findIndex(({ id }) => id === run.id) + 1);
  const other = older.find(({ scanner, visit }) => scanner === run.scanner && visit !== run.visit);
  into.previous = other?.visit;
}

function minutes(entry) {
  const filtered = entry?.filtered_minutes ?? null;
  const raw = floored(entry?.minutes, 1, " min");
  return filtered === null ? raw : `${raw} (${floored(filtered, 1)})`;
}

function showThresholds(run, visit) {
  const levels = new Set([...run.summary.usable, ...visit.usable].map(({ fd_mm }) => fd_mm));
  const lines = [...levels]
    .sort((a, b) => a - b)
    .map((fdMm) => {
      const [own, all] = [usableOf(run.summary.usable, fdMm), usableOf(visit.usable, fdMm)];
      const ofGoal = floored(all && (100 * all.minutes) / visit.goal_minutes, 0, "%");
      const cells = [
        `${fdMm} mm`,
        minutes(own),
        floored(own?.percent, 0, "%"),
        minutes(all),
        ofGoal,
      ];
      return [cells, fdMm === visit.usable_fd_mm ? "chief" : ""];
    });
  fill(byId("thresholds"), lines, () =>
    lines.map(([cells, className]) => Object.assign(row(cells), { className })),
  );
  const filtered = visit.usable.some((entry) => entry.filtered_minutes !== null);
  const remark = filtered ? " In brackets: by breathing-filtered FD." : "";
  put(
    byId("goal"),
    `The goal is ${visit.goal_minutes} min under ${visit.usable_fd_mm} mm.${remark}`,
  );
}

export function showVisit(run, visit) {
  if (run.id !== shown.runId || run.visit !== shown.visit) {
    shown = { runId: run.id, visit: run.visit };
    put(byId("visit-problem"), "");
    findPrevious(run, shown);
  }
  showThresholds(run, visit);
  const list = byId("visit-runs");
  fill(list, [run.id, visit.runs.map(({ id }) => id)], () =>
    visit.runs.map((member) => {
      const ariaCurrent = String(member.id === run.id);
      return make(
        "li",
        {},
        make("a", { href: runLink(member.id), ariaCurrent }, runName(member)),
        make("span"),
      );
    }),
  );
  visit.runs.forEach(({ state, usable_minutes }, n) => {
    put(list.children[n].lastChild, `${floored(usable_minutes, 1, " min")} · ${state}`);
  });
  const isFirst = visit.runs[0].id === run.id;
  reveal(byId("new-visit"), !isFirst);
  reveal(byId("join-visit"), isFirst && shown.previous);
}
