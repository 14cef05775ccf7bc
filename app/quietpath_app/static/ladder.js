// Value and delta against spot: the same contract, priced as one batch on a ladder of spots.

import { bandedLines } from "./charts.js";
import { folded, html, numeric, progressBar, section, table } from "./dom.js";
import { errorText, grouped, intervalText, valueText } from "./format.js";
import { heldTerms } from "./held-terms.js";
import { asList, hasSurfacesByStrike, isNote, parseExactly, without } from "./request-text.js";
import { price } from "./result.js";
import { isOpen, routeFor, runBatch } from "./service.js";

const RUNGS_EACH_SIDE = 10;
const RUNG_SECONDS = 10;
// A plot cannot show an error below this share of its height.
const RESOLUTION = 1 / 400;
const REPLACED = [
  "technique",
  "sampler",
  "paths",
  "relative_tolerance",
  "greek_tolerance",
  "sensitivities",
  "vega_buckets",
  "sticky",
  "upper_bound",
];

const tidy = (value) => Number(value.toPrecision(12));

/** About how high the plot of value will be. The floor is for a contract that is worth next to nothing today. */
function plotHeight({ model, product }, result, reach) {
  const spots = asList(model.spot);
  const moves = asList(result.greeks.delta).map((delta, asset) => Math.abs(delta.value) * spots[asset] * reach);
  const paysCash = product.strike == null || /digital|binary|cash/i.test(product.type);
  const size = paysCash ? Math.abs(product.cash ?? product.notional ?? 1) : spots[0];
  return Math.max(
    Math.abs(result.price.value),
    moves.reduce((sum, move) => sum + move),
    size / 100,
  );
}

function rungRequests(request, product, factors, tolerance) {
  const { spot } = request.model;
  const moved = (factor) => (Array.isArray(spot) ? spot.map((each) => tidy(each * factor)) : tidy(spot * factor));
  return factors.map((factor) => ({
    ...without(request, REPLACED),
    model: { ...request.model, spot: moved(factor) },
    product,
    greeks: ["delta"],
    tolerance,
    max_seconds: RUNG_SECONDS,
    cache: request.cache === "off" ? "off" : "exact", // so that no rung is repriced from another
  }));
}

/** One asset is plotted by its spot, and several by the percentage of today's spots. */
function axisFor({ model, product }) {
  const spots = asList(model.spot);
  const isSingle = spots.length === 1;
  const today = isSingle ? spots[0] : 100;
  const levels = [["today", today]];
  if (isNote(product)) {
    const initials = asList(product.initial ?? spots);
    const ratios = new Set(spots.map((spot, asset) => tidy((initials[asset] ?? initials[0]) / spot)));
    const [ratio] = ratios;
    if (ratios.size === 1)
      levels.push(...["autocall", "protection"].map((name) => [name, product[name] * ratio * today]));
  } else if (isSingle) {
    levels.push(...["strike", "barrier", "lower", "upper"].map((name) => [name, product[name]]));
  }
  const namesAt = Map.groupBy(
    levels.filter(([, at]) => Number.isFinite(at) && at > 0),
    ([, at]) => tidy(at),
  );
  return {
    label: isSingle ? "Spot (currency)" : "All spots (% of today's)",
    place: (factor) => tidy(today * factor),
    levels: [...namesAt].map(([at, entries]) => ({ at, name: entries.map(([name]) => name).join(", ") })),
  };
}

function plots(priced, axis, xRange) {
  const series = (name, pick) => ({
    name,
    points: priced.map(({ at, result }) => {
      const estimate = pick(result);
      return {
        at,
        estimate,
        title: `${name} at ${grouped(at)}: ${valueText(estimate)}, 95% interval ${intervalText(estimate)}`,
      };
    }),
  });
  const deltas = asList(priced[0].result.greeks.delta).map((_, asset, all) =>
    series(all.length > 1 ? `Delta ${asset + 1}` : "Delta", (result) => asList(result.greeks.delta)[asset]),
  );
  const values = series("Value", (result) => result.price);
  const frame = { xLabel: axis.label, xRange, levels: axis.levels };

  const columns = [
    axis.label,
    ...[values, ...deltas].flatMap(({ name }) => [numeric(name), numeric("Standard error")]),
  ];
  const rows = priced.map(({ at }, rung) => {
    const estimates = [values, ...deltas].map(({ points }) => points[rung].estimate);
    return [grouped(at), ...estimates.flatMap((estimate) => [valueText(estimate), errorText(estimate.std_error)])];
  });
  return {
    drawings: html(
      "div.plots",
      bandedLines({ ...frame, series: [values], yLabel: "Value (currency)" }),
      bandedLines({ ...frame, series: deltas, yLabel: "Delta (per 1 of spot)" }),
    ),
    numbers: folded("The numbers", table(columns, rows)),
  };
}

function shortfalls(rungs) {
  const places = (some) => some.map(({ at }) => grouped(at)).join("; ");
  const failed = rungs.filter((rung) => !isOpen(rung) && !rung.result);
  const rough = rungs.filter((rung) => rung.result?.converged === false);
  return [
    failed.length > 0 &&
      html("p.warning", `There is no price at ${places(failed)}. ${failed[0].error?.detail ?? "It was cancelled."}`),
    rough.length > 0 &&
      html("p.warning", `The run did not converge at ${places(rough)}. ${rough[0].result.warnings.join(" ")}`),
  ];
}

function ladderView(rungs, axis, remarks) {
  const priced = rungs.filter((rung) => rung.result);
  const ended = rungs.filter((rung) => !isOpen(rung));
  const { drawings, numbers } = priced.length > 1 ? plots(priced, axis, [rungs[0].at, rungs.at(-1).at]) : {};
  return section(
    "ladder",
    "Value and delta against spot",
    drawings,
    ended.length < rungs.length && progressBar(ended.length / rungs.length),
    shortfalls(rungs),
    html("p.quiet", remarks.filter(Boolean).join(" ")),
    numbers,
  );
}

/** Today's request also gets delta, and under a surface the sensitivities that give vega by strike and expiry. */
function withRisk(request) {
  const greeks = [...new Set([...asList(request.greeks ?? []), "delta"])];
  return { ...request, greeks, ...(request.model?.surface && { sensitivities: true }) };
}

/** Whether another `model.spot` is all that a rung needs. Forwards and some quotes belong to today's spot. */
function canMoveSpot({ market, model }) {
  return market == null && model?.forwards == null && (model?.surface == null || hasSurfacesByStrike(model));
}

/** Prices the request, and then at spots up to `reach`, a share of today's, on either side. */
export async function plotRisk(text, reach, { show, signal }) {
  if (routeFor(text) !== "price")
    throw { title: "Nothing to plot", detail: "The plots are of one contract, not of a comparison or a portfolio." };
  const request = parseExactly(text);
  if (!canMoveSpot(request))
    throw { title: "Nothing to plot", detail: "The plots need a model with no market or forwards, and any surface by strike." };
  const { result, view } = await price(JSON.stringify(withRisk(request)), { show, signal });

  const factors = Array.from(
    { length: 2 * RUNGS_EACH_SIDE + 1 },
    (_, rung) => 1 + reach * (rung / RUNGS_EACH_SIDE - 1),
  );
  const { product, remark } = heldTerms(request, result.warnings);
  const axis = axisFor(request);
  const remarks = [
    "Each band is a 95% interval.",
    remark,
    request.model.surface
      ? "The surface stays put by strike."
      : "For vega by strike and expiry, choose the local volatility model.",
  ];
  const showRungs = (jobs) => {
    const rungs = jobs.map((job, rung) => ({ ...job, at: axis.place(factors[rung]) }));
    show(view.top, ladderView(rungs, axis, remarks), view.rest);
  };
  const tolerance = RESOLUTION * plotHeight(request, result, reach);
  showRungs(await runBatch(rungRequests(request, product, factors, tolerance), signal, showRungs));
}
