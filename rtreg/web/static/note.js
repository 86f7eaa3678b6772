// The operator's note on a run. What is typed is never replaced by what the server sends.

import { request, runPath } from "./api.js";
import { byId, put } from "./dom.js";

const field = byId("note");
/** By run: text that the server does not yet hold. */
const drafts = new Map();
let runId, known;

async function save(id) {
  if (!drafts.has(id)) return;
  const note = drafts.get(id);
  let outcome = "Saved.";
  try {
    await request(runPath(id), "PATCH", { note });
    if (drafts.get(id) === note) drafts.delete(id);
  } catch (error) {
    outcome = `Not saved. ${error.message}`;
  }
  if (id === runId) put(byId("note-outcome"), outcome);
}

field.addEventListener("input", () => {
  drafts.set(runId, field.value);
  put(byId("note-outcome"), "");
});
field.addEventListener("blur", () => save(runId));
byId("save-note").addEventListener("click", () => save(runId));
addEventListener("beforeunload", (event) => drafts.size && event.preventDefault());

export function showNote(run) {
  if (run.id !== runId) {
    // A new run can begin in mid-sentence. The words belong to the old one, and so would the rest.
    field.blur();
    save(runId);
    [runId, known] = [run.id, run.note];
    field.value = drafts.get(runId) ?? run.note;
    put(byId("note-outcome"), drafts.has(runId) ? "Not saved." : "");
  } else if (run.note !== known) {
    known = run.note;
    if (!drafts.has(runId)) field.value = run.note;
  }
}
