// Pricing a request, and showing its result.

import { rewordWarning } from "./advice.js";
import { cashFlowView } from "./cash-flows.js";
import { bandedLines } from "./charts.js";
import { folded, html, progressBar, section, table } from "./dom.js";
import { estimateCells, estimateColumns } from "./estimates.js";
import { duration, errorText, grouped, intervalText, roughly, valueText } from "./format.js";
import { hasSurfacesByStrike, isNote, parseRequest } from "./request-text.js";
import { runJob } from "./service.js";
import { techniqueOf } from "./techniques.js";
import { isQuote, vegaView } from "./vega.js";

const GREEK_UNITS = {
  delta: "per 1 of spot",
  gamma: "delta per 1 of spot",
  cross_gamma: "delta per 1 of spot",
  vega: "per 1.00 of volatility",
  rho: "per 1.00 of rate",
  theta: "per year",
};
const CACHE_USES = {
  off: "Not used.",
  miss: "Some of this run's work was new, and it was kept.",
  hit: "Work for this very request was reused.",
  nearby: "Work for a nearby request was reused.",
};
const OTHER_ESTIMATES = {
  upper_bound: ["Upper bound", "on the price"],
  lower_bound: ["Lower bound", "on the price"],
  implied_volatility: ["Implied volatility", "0.2 is 20%"],
};

const mainEstimate = (part) => part.price ?? part.difference;
const named = (name, unit) => [name, html("span.unit", ` ${unit}`)];
const fact = ([term, ...meaning]) => html("div", html("dt", term), html("dd", meaning));
const facts = (className, entries) => html(`dl.${className}`, entries.map(fact));

function headline(part) {
  const estimate = mainEstimate(part);
  const ofPrice = part.positions ? "Present value of the portfolio" : "Present value of one unit";
  return html(
    "div.summary",
    html(
      "div",
      html("p.caption", `${part.price ? ofPrice : "First policy's value less the second's"}, in the currency it pays`),
      html("p.headline", valueText(estimate)),
    ),
    facts("errors", [
      ["Standard error", errorText(estimate.std_error)],
      ["Bias, at most", errorText(estimate.bias) || "Not measured"],
      ["95% interval", intervalText(estimate)],
    ]),
  );
}

function narrowing(history) {
  const points = history.map(({ paths, estimate }) => ({
    at: paths / 1000,
    estimate,
    title: `${grouped(paths)} paths: ${valueText(estimate)}`,
  }));
  return section(
    "narrowing",
    "The estimate and its 95% interval as paths were added",
    bandedLines({ series: [{ points }], xLabel: "Paths (thousands)", yLabel: "Estimate (currency)" }),
  );
}

/** A Greek is an estimate, a list of them by asset, or a matrix. */
function greekRows(name, greek, assets = []) {
  if (Array.isArray(greek)) return greek.flatMap((inner, asset) => greekRows(name, inner, [...assets, asset + 1]));
  const title = name[0].toUpperCase() + name.slice(1).replace("_", " ");
  const label = assets.length ? `${title}, asset ${assets.join(" and ")}` : title;
  return [[named(label, GREEK_UNITS[name] ?? ""), ...estimateCells(greek)]];
}

function riskTable(result) {
  const greeks = Object.entries(result.greeks ?? {}).flatMap(([name, greek]) => greekRows(name, greek));
  const others = Object.entries(OTHER_ESTIMATES)
    .filter(([key]) => result[key])
    .map(([key, [name, unit]]) => [named(name, unit), ...estimateCells(result[key])]);
  const rows = [...greeks, ...others];
  return rows.length > 0 && html("section.greeks", table(["Measure", ...estimateColumns("Estimate")], rows));
}

function sensitivityTable(sensitivities, hasHeatMap) {
  const rows = Object.entries(sensitivities)
    .filter(([path]) => !(hasHeatMap && isQuote(path)))
    .map(([path, estimate]) => [html("code", path), ...estimateCells(estimate)]);
  const numbers = table(["Input", ...estimateColumns("Estimate")], rows);
  return html("section.sensitivities", folded("Sensitivities, per 1.00 of each market input", numbers));
}

function portfolioTables({ positions, scenarios }) {
  const listed = (entries, key) => entries.map((entry) => [entry.id, ...estimateCells(entry[key])]);
  return [
    section(
      "positions",
      "Positions",
      table(["Position", ...estimateColumns("Price of one unit")], listed(positions, "price")),
    ),
    scenarios?.length > 0 &&
      section("scenarios", "Scenarios", table(["Scenario", ...estimateColumns("Change")], listed(scenarios, "change"))),
  ];
}

function method(result) {
  const { name, does } = techniqueOf(result);
  const reduction = result.diagnostics.variance_reduction;
  const entries = [
    ["Technique", `${name}. `, html("span.unit", does)],
    [
      "Work",
      `${grouped(result.paths)} paths, in ${duration(result.seconds.train + result.seconds.simulate)} of compute time.`,
    ],
    reduction && ["Variance reduction", `${roughly(reduction)} times, against plain Monte Carlo on as many paths.`],
    ["Cache", CACHE_USES[result.cache.status]],
  ];
  return section(
    "method",
    "How it was priced",
    facts("facts", entries.filter(Boolean)),
    html(
      "p.quiet",
      "The standard error is the noise of sampling. The bias bounds the error of any time steps or exercise policy. ",
      "The interval allows for both, and holds the true value 95% of the time.",
    ),
  );
}

/** The result in two parts, so that plots may go between them. */
function resultView(request, result, history) {
  const { sensitivities, cash_flows: flows } = result;
  const hasHeatMap = hasSurfacesByStrike(request.model) && request.market == null;
  const top = [
    headline(result),
    !result.converged && html("p.warning", "The run did not reach the accuracy that was asked for."),
    result.warnings.map((warning) => html("p.warning", rewordWarning(warning, request))),
    riskTable(result),
  ];
  const rest = [
    result.positions && portfolioTables(result),
    sensitivities && hasHeatMap && vegaView(request.model, sensitivities),
    flows?.length > 0 && cashFlowView(flows, isNote(request.product)),
    sensitivities && sensitivityTable(sensitivities, hasHeatMap),
    history.length > 2 && narrowing(history),
    method(result),
  ];
  return { top, rest };
}

/** Shows the estimate as it settles, and then the result. */
export async function price(text, { show, signal }) {
  const request = parseRequest(text);
  const history = [];
  const remember = (part) => {
    if (part.paths > (history.at(-1)?.paths ?? 0)) history.push({ paths: part.paths, estimate: mainEstimate(part) });
  };
  const showProgress = ({ status, progress }) => {
    if (!progress?.paths || !mainEstimate(progress)) {
      show(html("p.quiet", status === "queued" ? "Waiting for a worker…" : "Working…"));
      return;
    }
    remember(progress);
    show(headline(progress), progressBar(progress.fraction), history.length > 1 && narrowing(history));
  };
  const result = await runJob(text, signal, showProgress);
  remember(result);
  const view = resultView(request, result, history);
  show(view.top, view.rest);
  return { result, view };
}
