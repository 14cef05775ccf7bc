// The request that is being edited, kept in the tab's history so that a reload, Back and Forward all find it.
// A draft has the request's `text`, and may have its `example`'s name and the `exampleSettings` still in it.

import { linkedRequest, linkTo } from "./sharing.js";

// Firefox opens no address beyond a mebibyte, and Chromium none beyond two.
const LONGEST_ADDRESS = 1_000_000;
const NO_LINK = "#too-long-for-a-link";
const RETRY_SECONDS = 0.5;

let retry;

/** Writes the draft into the current entry of the history, and its link into the address. */
export function keepDraft(draft) {
  clearTimeout(retry);
  const link = linkTo(draft.text);
  try {
    history.replaceState(draft, "", link.length <= LONGEST_ADDRESS ? link : NO_LINK);
  } finally {
    // A browser drops or refuses a flood of changes, such as a held key makes, for a few seconds.
    if (history.state?.text !== draft.text) retry = setTimeout(keepDraft, 1000 * RETRY_SECONDS, draft);
  }
}

/** Returns the current entry's draft, or else its link's, or null. Throws if the link is damaged. */
export function currentDraft() {
  clearTimeout(retry); // a draft that is still waiting belongs to the entry that was left
  if (history.state) return history.state;
  const text = linkedRequest();
  return text === null ? null : { text };
}
