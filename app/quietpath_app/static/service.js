// Calls to the service. Every path is relative, so the page works under a prefix.

import { byId } from "./dom.js";

const POLL_SECONDS = 0.3;

export const apiKey = () => byId("key").value.trim();
export const isOpen = (job) => job.status === "queued" || job.status === "running";

/** Gives the reply, or throws a problem document. */
export async function send(method, path, body, headers = { "Content-Type": "application/json" }) {
  const authorization = apiKey() ? { Authorization: `Bearer ${apiKey()}` } : {};
  const request = new Request(path, { method, body, headers: { ...headers, ...authorization } });
  const reply = await fetch(request).catch(() => {
    throw { title: "No reply", detail: "The service could not be reached." };
  });
  if (reply.ok) return reply;
  throw await reply.json().catch(() => ({
    title: `${reply.status} ${reply.statusText}`,
    detail: "This reply came from a proxy, not from the service.",
  }));
}

async function call(method, path, body) {
  const reply = await send(method, path, body);
  return reply.json();
}

/**
 * Polls a job or a batch to its end. Once `signal` is aborted, what is open is cancelled and this throws.
 * A call under way is left to finish, since its reply may hold the id that is needed to cancel.
 */
export async function follow({ start, poll, address, hasEnded, signal, onProgress }) {
  signal.throwIfAborted();
  let state = await start();
  while (!hasEnded(state) && !signal.aborted) {
    onProgress?.(state);
    state = await poll(state);
  }
  if (!hasEnded(state)) await send("DELETE", address(state));
  signal.throwIfAborted();
  return state;
}

export function routeFor(text) {
  if (/"policies"\s*:/.test(text)) return "compare";
  return /"positions"\s*:/.test(text) ? "portfolio" : "price";
}

/** The result of a request that is given as JSON text. */
export async function runJob(text, signal, onProgress) {
  const job = await follow({
    start: () => call("POST", `${routeFor(text)}?wait=${POLL_SECONDS}`, text),
    poll: ({ id }) => call("GET", `jobs/${id}?wait=${POLL_SECONDS}`),
    address: ({ id }) => `jobs/${id}`,
    hasEnded: (state) => !isOpen(state),
    signal,
    onProgress,
  });
  if (!job.result) throw job.error ?? { title: "Cancelled", detail: "The job was cancelled." };
  return job.result;
}

/** An ended job for each request. */
export async function runBatch(requests, signal, onProgress) {
  const batch = await follow({
    start: () => call("POST", `batch?wait=${POLL_SECONDS}`, JSON.stringify({ requests })),
    poll: ({ id }) => call("GET", `batches/${id}?wait=${POLL_SECONDS}`),
    address: ({ id }) => `batches/${id}`,
    hasEnded: ({ jobs }) => !jobs.some(isOpen),
    signal,
    onProgress: ({ jobs }) => onProgress(jobs),
  });
  return batch.jobs;
}
