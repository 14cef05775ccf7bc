// A book: a file of trades that is priced, shown as a table and downloaded in its own form.

import { html, numeric, progressBar, section, table } from "./dom.js";
import { estimateCells, estimateColumns } from "./estimates.js";
import { counted, errorText, grouped, valueText } from "./format.js";
import { asList } from "./request-text.js";
import { follow, isOpen, send } from "./service.js";

const POLL_SECONDS = 1;
const STILL_OPEN = 202;
const GREEKS = ["delta", "gamma", "vega", "rho", "theta"];

/** `crypto.randomUUID` is missing where the page is served by plain HTTP. */
function newKey() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

function statusOf({ job }) {
  if (job.result) return job.result.converged ? "Priced" : "Not converged";
  return job.status[0].toUpperCase() + job.status.slice(1);
}

const resultOf = (trade) => trade.job.result;
const priceOf = (trade) => resultOf(trade)?.price ?? resultOf(trade)?.difference;
const ofEstimate = (pick, write) => (trade) => pick(trade) && write(pick(trade));

function greekCell(greek) {
  const entries = asList(greek).map((each) =>
    html("div", valueText(each), html("span.unit", ` ± ${errorText(each.std_error)}`)),
  );
  return html("div", entries);
}

/** The columns that some trade fills, each with a function that gives its cell. */
function tradeColumns({ trades, carried }) {
  const valueOf = (trade) => trade.value;
  const columns = [
    ["Trade", (trade) => trade.id],
    [numeric("Line"), (trade) => trade.line],
    ...carried.map((name) => [name, (trade) => trade.carried[name] ?? ""]),
    [numeric("Price of one unit"), ofEstimate(priceOf, valueText)],
    [numeric("Standard error"), ofEstimate(priceOf, (price) => errorText(price.std_error))],
    [numeric("Bias"), ofEstimate(priceOf, (price) => errorText(price.bias))],
    [numeric("Quantity"), (trade) => (trade.quantity == null ? null : grouped(trade.quantity))],
    [numeric("Value"), ofEstimate(valueOf, valueText)],
    [numeric("Standard error of value"), ofEstimate(valueOf, (value) => errorText(value.std_error))],
    ...GREEKS.map((name) => [
      numeric(`Unit ${name} ± standard error`),
      ofEstimate((trade) => resultOf(trade)?.greeks?.[name], greekCell),
    ]),
    ["Status", (trade) => html(trade.job.error ? "span.failed" : "span", statusOf(trade))],
  ];
  return columns.filter(([, cell]) => trades.some((trade) => cell(trade) != null));
}

function tradeTable(book) {
  const columns = tradeColumns(book);
  const rows = book.trades.map((trade) => columns.map(([, cell]) => cell(trade)));
  return table(
    columns.map(([heading]) => heading),
    rows,
  );
}

function messageTable(trades) {
  const rows = trades.flatMap((trade) =>
    trade.messages.map((message) => [trade.id, html(trade.job.error ? "span.failed" : "span", message)]),
  );
  return rows.length > 0 && section("messages", "Faults and warnings", table(["Trade", "Message"], rows));
}

function totalsTable(totals) {
  const rows = totals.map(({ currency, value, trades, priced }) => {
    const coverage =
      priced < trades
        ? html("span.failed", `Incomplete: only ${grouped(priced)} of ${counted(trades, "trade")}`)
        : counted(trades, "trade");
    return [currency ? `Total in ${currency}` : "Total", coverage, ...estimateCells(value)];
  });
  return html("section.totals", table(["", "Covers", ...estimateColumns("Value")], rows));
}

function bookView(name, book, download) {
  const { trades } = book;
  const open = trades.filter((trade) => isOpen(trade.job)).length;
  const priced = trades.filter(resultOf).length;
  const failed = trades.length - open - priced;
  const failures = failed ? `, ${grouped(failed)} failed` : "";
  const summary = `${grouped(priced)} of ${counted(trades.length, "trade")} priced${failures}.`;
  return [
    html("div.summary", html("div", html("h2", name), html("p.count", summary)), download),
    open > 0 && progressBar(1 - open / trades.length),
    book.notes.map((note) => html("p.warning", note)),
    book.totals.length > 0 && totalsTable(book.totals),
    messageTable(trades),
    section("trades", "Trades", tradeTable(book)),
  ];
}

/** The service never learns the file's name, so it gives only the extension. */
async function save(reply, name) {
  if (reply.status === STILL_OPEN)
    throw { detail: "The results have expired and are being priced again. Try shortly." };
  const [, extension = "csv"] = reply.headers.get("Content-Disposition")?.match(/\.(\w+)"?$/) ?? [];
  const address = URL.createObjectURL(await reply.blob());
  const link = Object.assign(html("a"), {
    href: address,
    download: `${name.replace(/\.\w+$/, "")}-priced.${extension}`,
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(address), 60_000);
}

function downloadButton(name, fetchFile) {
  const button = Object.assign(html("button.primary", "Download the priced book"), { id: "download", type: "button" });
  const trouble = html("p.failed");
  button.addEventListener("click", async () => {
    button.disabled = true;
    trouble.textContent = "";
    try {
      await save(await fetchFile(), name);
    } catch (problem) {
      trouble.textContent = problem.detail ?? problem.message;
    }
    button.disabled = false;
  });
  return html("div", button, trouble);
}

/** `options` are query parameters. Posting again under the same key gives the same batch, which is how it is polled. */
export async function priceBook(file, options, { show, signal }) {
  const bytes = await file.arrayBuffer().catch(() => {
    throw {
      title: "The file could not be opened",
      detail: "It may have changed since it was chosen. Choose it again.",
    };
  });
  const headers = { "Content-Type": "application/octet-stream", "Idempotency-Key": newKey() };
  const post = (more) => send("POST", `book?${new URLSearchParams({ ...options, ...more })}`, bytes, headers);
  const poll = async () => (await post({ wait: POLL_SECONDS })).json();
  const book = await follow({
    start: poll,
    poll,
    address: ({ id }) => `batches/${id}`,
    hasEnded: ({ trades }) => !trades.some((trade) => isOpen(trade.job)),
    signal,
    onProgress: (state) => show(bookView(file.name, state)),
  });
  show(
    bookView(
      file.name,
      book,
      downloadButton(file.name, () => post({ download: true })),
    ),
  );
}
