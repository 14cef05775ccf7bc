// A request as a link or a curl command. Neither holds the API key.

import { formatRequest, parseExactly } from "./request-text.js";
import { apiKey, routeFor } from "./service.js";

const PREFIX = "#request=";

/** Text that would not survive being parsed is left as it is. */
function rewritten(text, write) {
  try {
    return write(parseExactly(text));
  } catch {
    return text;
  }
}

/** The fragment is URL-safe Base64, which mail and chat programs leave whole. */
export function linkTo(text) {
  const bytes = new TextEncoder().encode(rewritten(text, JSON.stringify));
  const base64 = btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
  const fragment = base64.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  return location.origin + location.pathname + PREFIX + fragment;
}

/** The request in the page's address, or null. Throws if it cannot be decoded. */
export function linkedRequest() {
  if (!location.hash.startsWith(PREFIX)) return null;
  const base64 = location.hash.slice(PREFIX.length).replaceAll("-", "+").replaceAll("_", "/");
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  return rewritten(new TextDecoder("utf-8", { fatal: true }).decode(bytes), formatRequest);
}

export function curlCommand(text) {
  const address = new URL(routeFor(text), location.href);
  const key = apiKey() ? ' -H "Authorization: Bearer $QUIETPATH_API_KEY"' : "";
  const body = text.replace(/\s*\n\s*/g, " ").replaceAll("'", "'\\''");
  return `curl ${address} -H 'Content-Type: application/json'${key} -d '${body}'`;
}

/** Whether it worked. A page that is served by plain HTTP has no clipboard. */
export async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    return false;
  }
}
