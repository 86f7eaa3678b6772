// The form for the limits. Its fields come from the server's own schema.

import { request } from "./api.js";
import { byId, make, put } from "./dom.js";

const dialog = byId("limits");
const form = dialog.querySelector("form");
const asText = (value) => [value].flat().join(", ");
let schema = {};

function field(name, { title, description, type, minimum, exclusiveMinimum, maximum }, value) {
  const input = make("input", { name, id: `limit-${name}`, defaultValue: asText(value) });
  if (type !== "array") {
    const [min, max] = [minimum ?? exclusiveMinimum ?? "", maximum ?? ""];
    Object.assign(input, { type: "number", step: "any", required: true, min, max });
  }
  input.setAttribute("aria-describedby", `about-${name}`);
  const label = make("label", { htmlFor: input.id }, title);
  return make("div", {}, label, input, make("small", { id: `about-${name}` }, description ?? ""));
}

function valueOf({ name, value }) {
  if (schema[name].type !== "array") return Number(value);
  // A word is sent as it is, for the server to name in its refusal.
  return (value.match(/[^\s,;]+/g) ?? []).map((word) => (Number.isFinite(+word) ? +word : word));
}

async function attempt(work) {
  put(byId("limits-problem"), "");
  await work().catch((error) => put(byId("limits-problem"), error.message));
}

byId("open-limits").addEventListener("click", async () => {
  byId("limit-fields").replaceChildren();
  await attempt(async () => {
    const [api, limits] = await Promise.all([request("/openapi.json"), request("/api/limits")]);
    schema = api.components.schemas.Limits.properties;
    const fields = Object.entries(schema).map(([name, about]) => field(name, about, limits[name]));
    byId("limit-fields").replaceChildren(...fields);
  });
  dialog.showModal();
});

byId("default-limits").addEventListener("click", () => {
  for (const input of form.querySelectorAll("input"))
    input.value = asText(schema[input.name].default);
});
byId("close-limits").addEventListener("click", () => dialog.close());

form.addEventListener("submit", (event) => {
  event.preventDefault();
  // Only what was changed here, so that another browser's changes stand.
  const changed = [...form.querySelectorAll("input")].filter((i) => i.value !== i.defaultValue);
  attempt(async () => {
    await request(
      "/api/limits",
      "PATCH",
      Object.fromEntries(changed.map((i) => [i.name, valueOf(i)])),
    );
    dialog.close();
  });
});
