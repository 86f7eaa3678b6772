// A card for each scanner.

import { currentRun, usableOf } from "./board.js";
import { byId, fill, fromTemplate, mark, put } from "./dom.js";
import { dayAndTime, fixed, floored, progress, runName } from "./format.js";
import { runLink, scannerLink } from "./route.js";
import { PHASES, showState, standing } from "./state.js";

export function showOverview(feed) {
  // By name, so that a scanner keeps its place on the screen.
  const runs = [...feed.scanners].sort((a, b) =>
    a.scanner.localeCompare(b.scanner, [], { numeric: true }),
  );
  const cards = byId("cards");
  fill(cards, runs.length, () => runs.map(() => fromTemplate("card")));
  runs.forEach((run, n) => {
    const card = cards.children[n];
    const state = standing(run, feed);
    const usable = usableOf(run.summary.usable, run.limits.usable_fd_mm);
    const isCurrent = run === currentRun(feed.scanners, run.scanner);
    mark(card, "href", isCurrent ? scannerLink(run.scanner) : runLink(run.id));
    mark(card, "data-phase", state.phase);
    showState(card.querySelector(".state"), state);
    const texts = {
      scanner: run.scanner,
      // The board does not say whether volumes are arriving; the verdict does.
      phase: state.phase === "live" ? "Running" : PHASES[state.phase],
      name: `${runName(run)} · ${dayAndTime(run.started_at)}`,
      progress: progress(run),
      "mean-fd": fixed(run.summary.mean_fd_mm, 2, " mm"),
      minutes: floored(usable.minutes, 1, " min"),
      open: String(run.open_alerts),
    };
    for (const [name, text] of Object.entries(texts)) put(card.querySelector(`.${name}`), text);
  });
}
