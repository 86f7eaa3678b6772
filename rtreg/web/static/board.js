// Questions about the newest run of each scanner.

export const VISIT_GAP_MS = 20 * 60_000;

export const isRunning = (run) => run.state === "running";

export const endOf = (run) =>
  run.ended_at
    ? Date.parse(run.ended_at)
    : Date.parse(run.started_at) + 1000 * run.volumes * run.tr_s;

/** The names of the scanners in use. One that was last heard long before the others is not. */
export function scannersInUse(runs) {
  const newest = Math.max(...runs.map((run) => Date.parse(run.started_at)));
  const recent = runs.filter((run) => isRunning(run) || endOf(run) > newest - VISIT_GAP_MS);
  return [...new Set(recent.map((run) => run.scanner))];
}

export function currentRun(runs, scanner) {
  const own = runs.filter((run) => run.scanner === scanner);
  return own.find(isRunning) ?? own[0] ?? null;
}

export const usableOf = (usable, fdMm) => usable.find((entry) => entry.fd_mm === fdMm);
