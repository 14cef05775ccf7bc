// Joins the page's controls to the modules that do the work.

import { rewordFault } from "./advice.js";
import { priceBook } from "./book.js";
import { byId, html } from "./dom.js";
import { currentDraft, keepDraft } from "./drafts.js";
import { draftOfExample, examples } from "./examples.js";
import { Form } from "./form.js";
import { plotRisk } from "./ladder.js";
import { Panel } from "./panel.js";
import { race } from "./race.js";
import { parseRequest } from "./request-text.js";
import { price } from "./result.js";
import { copy, curlCommand, linkTo } from "./sharing.js";

const INVITATION = "Price the request, plot its risk against spot, or race the techniques on it.";
const VIEWS = ["trade", "book"];

const on = (id, event, listener) => byId(id).addEventListener(event, listener);
const requestText = () => byId("request").value;
const output = new Panel(byId("output"), byId("cancel"));
const bookOutput = new Panel(byId("book-output"), byId("cancel-book"));
const form = new Form(byId("fields"), (edited) => {
  adopt(edited);
  keepDraft(draft);
});
let draft;
let bookFile = null;

function showView(chosen) {
  for (const view of VIEWS) {
    byId(view).hidden = view !== chosen;
    byId(`show-${view}`).setAttribute("aria-pressed", view === chosen);
  }
}

/** Makes the draft the request. Whatever spoke of the old one goes: its result, its link and its example's name. */
function adopt(newDraft) {
  draft = newDraft;
  if (requestText() !== draft.text) byId("request").value = draft.text;
  byId("example").value = draft.example ?? "";
  byId("shared").replaceChildren();
  output.clear(INVITATION);
}

function load(newDraft) {
  adopt(newDraft);
  form.show(draft);
}

function loadAndKeep(newDraft) {
  load(newDraft);
  keepDraft(draft);
}

/** Shows the request of the history's current entry. A link never starts work under the reader's key. */
function restore() {
  try {
    load(currentDraft() ?? draftOfExample(Object.keys(examples)[0]));
  } catch {
    load({ text: "" });
    output.clear("This link is damaged, so its request could not be restored. Ask for it again, or choose an example.");
  }
  showView("trade");
}

function start(work) {
  const text = requestText();
  output.run(async (panel) => {
    try {
      await work(text, panel);
    } catch (problem) {
      problem.errors &&= problem.errors.map((fault) => rewordFault(fault, parseRequest(text)));
      throw problem;
    }
  });
  const { top } = byId("output").getBoundingClientRect();
  if (top < 0 || top > innerHeight / 2) byId("output").scrollIntoView();
}

const startPlots = () => start((text, panel) => plotRisk(text, Number(byId("reach").value), panel));

async function share(text) {
  const shown = html("pre", text);
  const status = html("p.quiet", "Copy this:");
  byId("shared").replaceChildren(status, shown);
  if (await copy(text)) status.textContent = "Copied:";
}

function startBook(file) {
  if (!file) return;
  bookFile = file;
  byId("reprice-book").disabled = false;
  showView("book");
  const options = [...new FormData(byId("book-options"))].filter(([, value]) => value !== "");
  bookOutput.run((panel) => priceBook(file, Object.fromEntries(options), panel));
}

function connectTrade() {
  byId("example").append(...Object.keys(examples).map((name) => new Option(name)));
  on("example", "change", () => loadAndKeep(draftOfExample(byId("example").value)));
  on("request", "input", () => loadAndKeep({ text: requestText() }));
  on("trade", "submit", (event) => {
    event.preventDefault();
    start(price);
  });
  on("plot", "click", startPlots);
  on("reach", "change", startPlots);
  on("compare", "click", () => start(race));
  on("link", "click", () => {
    keepDraft(draft);
    share(linkTo(requestText()));
  });
  on("curl", "click", () => share(curlCommand(requestText())));
  addEventListener("popstate", restore);
  // A browser may empty the boxes of a page that it kept in memory for Back.
  addEventListener("pageshow", ({ persisted }) => persisted && form.show(draft));
}

function connectBook() {
  on("file", "change", ({ target }) => {
    startBook(target.files[0]);
    target.value = ""; // so that the same file can be chosen again once it is mended
  });
  on("book-options", "change", () => startBook(bookFile));
  on("book-options", "submit", (event) => {
    event.preventDefault();
    startBook(bookFile);
  });
  const onFileDrag = (name, listener) =>
    addEventListener(name, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      document.body.classList.toggle("dragging", name === "dragover");
      listener?.(event);
    });
  onFileDrag("dragover");
  onFileDrag("dragleave");
  onFileDrag("drop", (event) => startBook(event.dataTransfer.files[0]));
}

for (const view of VIEWS) on(`show-${view}`, "click", () => showView(view));
connectTrade();
connectBook();
restore();
