// The race: every technique in turn, cold, to the same standard error.

import { chart, extent, line, scale, text } from "./charts.js";
import { html, numeric, section, svg, table } from "./dom.js";
import { estimateCells, estimateColumns } from "./estimates.js";
import { duration, errorText, grouped, rounded } from "./format.js";
import { parseExactly, without } from "./request-text.js";
import { routeFor, runJob } from "./service.js";
import { TECHNIQUES, techniqueOf } from "./techniques.js";

const RACE_SECONDS = 6;
const DEFAULT_RELATIVE_TOLERANCE = 0.001;
const LEAST_TOLERANCE = 1e-9;
const REPLACED = [
  "technique",
  "sampler",
  "paths",
  "relative_tolerance",
  "greeks",
  "greek_tolerance",
  "sensitivities",
  "vega_buckets",
  "sticky",
  "upper_bound",
];
const BAR_HEIGHT = 16;
const TIME_LABEL_WIDTH = 150;

/** The standard error that every entry must reach. A share of the price needs a first run to find the price. */
async function finishLine(request, common, signal) {
  if (request.tolerance != null && request.relative_tolerance == null) return request.tolerance;
  const { price } = await runJob(JSON.stringify(common), signal);
  const relative = Math.abs(price.value) * (request.relative_tolerance ?? DEFAULT_RELATIVE_TOLERANCE);
  return Math.max(Math.min(Number(relative.toPrecision(2)), request.tolerance ?? Infinity), LEAST_TOLERANCE);
}

/** A run that stopped short is projected by its variance. */
function timeToFinish(key, { price, seconds }, tolerance) {
  const shortfall = Math.max((price.std_error / tolerance) ** 2, 1);
  const training = key === "sdmc" ? seconds.train * shortfall : seconds.train; // its database must grow too
  return { seconds: training + seconds.simulate * shortfall, isProjected: shortfall > 1 };
}

/** An entry has a `result`, or an `excuse`. A fault in the request itself is thrown. */
async function runEntry(key, request, signal) {
  try {
    const result = await runJob(JSON.stringify({ ...request, technique: key }), signal);
    return { key, result, ...timeToFinish(key, result, request.tolerance) };
  } catch (problem) {
    const [fault] = problem.errors ?? [];
    if (fault?.field === "max_seconds") return { key, excuse: `It was still training after ${RACE_SECONDS} s.` };
    if (!fault || key === "plain") throw problem;
    const isUnserved = fault.field === "technique" && fault.message.includes("does not serve");
    return {
      key,
      excuse: isUnserved ? "It does not apply to this contract and model." : `It could not run: ${problem.detail}`,
    };
  }
}

function timeBar(entry, logRange) {
  const label = entry.isProjected ? `about ${duration(entry.seconds)}, projected` : duration(entry.seconds);
  return chart(label, BAR_HEIGHT, (width) => {
    const length = scale(logRange, 0, width - TIME_LABEL_WIDTH)(Math.log10(entry.seconds));
    return [
      svg("rect", { class: entry.isProjected ? "band" : "solid", width: length, height: BAR_HEIGHT, rx: 3 }),
      text(length + 6, BAR_HEIGHT - 4, "start", label, "label"),
    ];
  });
}

function lanes(entries, finished) {
  const [quickest, slowest] = extent(finished.map((entry) => Math.log10(entry.seconds)));
  return html(
    "ol.lanes",
    entries.map((entry) => {
      const { name, does } = TECHNIQUES[entry.key];
      const choice = entry.key === "auto" && entry.result && ` Here: ${techniqueOf(entry.result).name}.`;
      const isShort = entry.result?.converged === false && !entry.isProjected;
      return html(
        "li",
        html("p", html("strong", name), " ", html("code", entry.key), " ", html("span.unit", does, choice)),
        entry.result ? timeBar(entry, [quickest - 0.3, slowest]) : html("p.excuse", entry.excuse),
        isShort && html("p.warning", `It did not converge. ${entry.result.warnings.join(" ")}`),
      );
    }),
  );
}

function intervals(finished) {
  const ROW = 22;
  const NAMES = 84;
  const prices = finished.map((entry) => entry.result.price);
  const range = extent(prices.flatMap((price) => price.interval));
  const sharpest = prices.reduce((best, price) => (price.std_error < best.std_error ? price : best));
  const bottom = ROW * finished.length;
  return chart("Each technique's price and 95% interval", bottom + 20, (width) => {
    const x = scale(range, NAMES, width - 4);
    const rows = prices.map(({ value, interval }, index) => {
      const y = ROW * (index + 0.5);
      return [
        text(0, y + 4, "start", finished[index].key, "label"),
        line("stroke", x(interval[0]), y, x(interval[1]), y),
        svg("circle", { class: "solid", cx: x(value), cy: y, r: 3.5 }),
      ];
    });
    const [low, high] = range.map((end) => rounded(end, range[1] - range[0]));
    return [
      line("level", x(sharpest.value), 0, x(sharpest.value), bottom),
      rows,
      text(NAMES, bottom + 15, "start", low),
      text((NAMES + width) / 2, bottom + 15, "middle", "Price (currency)", "label"),
      text(width, bottom + 15, "end", high),
    ];
  });
}

function raceView(entries, tolerance, status) {
  const finished = entries.filter((entry) => entry.result);
  const rows = finished.map(({ key, result }) => [
    html("code", key),
    ...estimateCells(result.price),
    grouped(result.paths),
  ]);
  return [
    section(
      "race",
      `Compute time to a standard error of ${errorText(tolerance)}`,
      lanes(entries, finished),
      html("p.quiet", status),
    ),
    finished.length > 0 &&
      section(
        "agreement",
        "Prices and their 95% intervals",
        intervals(finished),
        table(["Technique", ...estimateColumns("Price"), numeric("Paths")], rows),
      ),
  ];
}

export async function race(requestText, { show, signal }) {
  if (routeFor(requestText) !== "price")
    throw { title: "Nothing to race", detail: "The race is on one contract, not on a comparison or a portfolio." };
  const request = parseExactly(requestText);
  const common = { ...without(request, REPLACED), cache: "off", max_seconds: RACE_SECONDS };
  const tolerance = await finishLine(request, common, signal);
  const entries = [];
  for (const [key, { name }] of Object.entries(TECHNIQUES)) {
    show(raceView(entries, tolerance, `Running: ${name}…`));
    entries.push(await runEntry(key, { ...common, tolerance }, signal));
  }
  show(
    raceView(entries, tolerance, [
      "Every technique ran cold, with the cache off, and its time includes its training. The bars are on a log scale. ",
      "A quick one may pass the target on its first few thousand paths. ",
      entries.some((entry) => entry.isProjected) &&
        `A pale bar stopped short, within ${RACE_SECONDS} s, and is projected by its variance.`,
    ]),
  );
}
