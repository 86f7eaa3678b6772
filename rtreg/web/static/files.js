// Links to a run's report and files.

import { request, runPath } from "./api.js";
import { byId, fill, make, mark } from "./dom.js";

const REPORT = "report.html";
const RELIST_MS = 10_000; // files appear as a run goes on
let listed = {};
let names = [];

export const fileLink = (id, name = REPORT) => `${runPath(id)}/files/${encodeURIComponent(name)}`;

export function showFiles({ id, state }, redraw) {
  if (id !== listed.id) names = [];
  if (id !== listed.id || state !== listed.state || performance.now() > listed.until) {
    const asking = { id, state, until: performance.now() + RELIST_MS };
    listed = asking;
    request(`${runPath(id)}/files`).then(
      (found) => {
        if (listed === asking) names = found.filter((name) => name !== REPORT);
        redraw();
      },
      () => {}, // the page already says that the server is gone
    );
  }
  mark(byId("report"), "href", fileLink(id));
  fill(byId("files"), [id, names], () =>
    names.map((name) =>
      make("li", {}, make("a", { href: fileLink(id, name), download: "" }, name)),
    ),
  );
}
