// Joins the page's controls to the modules that do the work.

import { priceBook } from "./book.js";
import { byId, html } from "./dom.js";
import { examples } from "./examples.js";
import { Form } from "./form.js";
import { plotRisk } from "./ladder.js";
import { Panel } from "./panel.js";
import { race } from "./race.js";
import { formatRequest } from "./request-text.js";
import { price } from "./result.js";
import { copy, curlCommand, linkedRequest, linkTo } from "./sharing.js";

const INVITATION = "Price the request, plot its risk against spot, or race the techniques on it.";
const VIEWS = ["trade", "book"];

const on = (id, event, listener) => byId(id).addEventListener(event, listener);
const requestText = () => byId("request").value;
const output = new Panel(byId("output"), byId("cancel"));
const bookOutput = new Panel(byId("book-output"), byId("cancel-book"));
const form = new Form(byId("fields"), (text) => {
  byId("request").value = text;
  requestChanged();
});
let bookFile = null;

function showView(chosen) {
  for (const view of VIEWS) {
    byId(view).hidden = view !== chosen;
    byId(`show-${view}`).setAttribute("aria-pressed", view === chosen);
  }
}

/** Whatever spoke of the old request goes: its result, its link and its example's name. */
function requestChanged() {
  output.clear(INVITATION);
  byId("shared").replaceChildren();
  byId("example").value = "";
  if (location.hash) history.replaceState(null, "", location.pathname);
}

function load(text) {
  byId("request").value = text;
  form.show(text);
  requestChanged();
}

function loadExample(name) {
  load(formatRequest(examples[name]));
  byId("example").value = name;
}

const keepInAddress = () => history.replaceState(null, "", linkTo(requestText()));

/** A link only fills in the request. It never starts work under the reader's key. */
function loadLink() {
  try {
    const text = linkedRequest();
    if (text === null) return false;
    load(text);
    keepInAddress();
  } catch {
    load("");
    output.clear("This link is damaged, so its request could not be restored. Ask for it again, or choose an example.");
  }
  showView("trade");
  return true;
}

function start(work) {
  keepInAddress();
  output.run((panel) => work(requestText(), panel));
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
  on("example", "change", () => loadExample(byId("example").value));
  on("request", "input", () => {
    form.show(requestText());
    requestChanged();
  });
  on("trade", "submit", (event) => {
    event.preventDefault();
    start(price);
  });
  on("plot", "click", startPlots);
  on("reach", "change", startPlots);
  on("compare", "click", () => start(race));
  on("link", "click", () => {
    keepInAddress();
    share(linkTo(requestText()));
  });
  on("curl", "click", () => share(curlCommand(requestText())));
  addEventListener("hashchange", loadLink);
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
if (!loadLink()) loadExample(Object.keys(examples)[0]);
