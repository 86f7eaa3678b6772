// Requests to the server. A failure is an Error whose message can be shown as it is.

import { sentence } from "./format.js";

const TIMEOUT_MS = 10_000;

export const runPath = (id) => `/api/runs/${encodeURIComponent(id)}`;

export async function request(path, method = "GET", body = undefined) {
  let response, answer;
  try {
    response = await fetch(path, {
      method,
      headers: body && { "Content-Type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    const isJson = response.headers.get("Content-Type")?.includes("json");
    answer = isJson && response.status !== 204 ? await response.json() : null;
  } catch {
    throw new Error("The server did not answer.");
  }
  if (response.ok) return answer;
  const said = typeof answer?.detail === "string";
  throw new Error(said ? sentence(answer.detail) : `The server refused (${response.status}).`);
}

export const bytes = (base64) => {
  const text = atob(base64);
  const values = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) values[n] = text.charCodeAt(n);
  return values;
};

export const signedBytes = (base64) => new Int8Array(bytes(base64).buffer);
