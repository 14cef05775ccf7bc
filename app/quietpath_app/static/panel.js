// A place for the outcome of one piece of work at a time. Work that was replaced can no longer write to it.

import { html, present } from "./dom.js";

const UNAUTHORIZED = 401;

function problemView(problem) {
  if (problem.errors?.length) {
    const faults = problem.errors.map(({ field, message }) =>
      html("p.error", html("code", field || "request"), ` ${message}`),
    );
    return [html("h2", "Please check these"), faults];
  }
  return [
    html("h2", problem.title ?? "That did not work"),
    html("p.error", problem.detail ?? problem.message),
    problem.status === UNAUTHORIZED && html("p.quiet", "Enter your API key at the top of the page, and try again."),
  ];
}

export class Panel {
  #node;
  #cancelButton;
  #work = new AbortController();

  constructor(node, cancelButton) {
    this.#node = node;
    this.#cancelButton = cancelButton;
    cancelButton.addEventListener("click", () => this.clear("Cancelled."));
  }

  /** Abandons any work, and shows a message in place of its outcome. */
  clear(message) {
    this.#work.abort();
    this.#setBusy(false);
    this.#node.replaceChildren(html("p.quiet", message));
  }

  /** `work` is given `show`, which replaces what is shown, and a `signal` that says when it is abandoned. */
  async run(work) {
    this.clear("Working…");
    this.#work = new AbortController();
    const { signal } = this.#work;
    const show = (...parts) => {
      if (!signal.aborted) this.#node.replaceChildren(...present(parts));
    };
    this.#setBusy(true);
    try {
      await work({ show, signal });
    } catch (problem) {
      show(problemView(problem));
    }
    if (!signal.aborted) this.#setBusy(false);
  }

  #setBusy(isBusy) {
    this.#node.setAttribute("aria-busy", isBusy);
    this.#cancelButton.hidden = !isBusy;
  }
}
