// What the form offers. A field has a `path` in the request, and a `notation`, `choices` or `ticks`.
// `start` gives its value when its model or contract is first chosen, and `when` says whether it is needed.
// The choice that is `byDefault` is the service's own default, so choosing it removes the field.
// A field that `isState` says what has happened to one contract, so it has no start and never passes to another.

import {
  cash,
  date,
  listOf,
  number,
  oneOrListOf,
  orGap,
  orWord,
  percentLevel,
  percentRate,
  priceLevel,
  ratio,
  rowsOf,
  schedule,
  time,
  tolerance,
  variance,
} from "./notations.js";
import { asList, isObject } from "./request-text.js";
import { TECHNIQUES } from "./techniques.js";

const prices = oneOrListOf(priceLevel);
const ratios = oneOrListOf(ratio);
const variances = oneOrListOf(variance);
const STATE = { isState: true, placeholder: "Not stated" };
const CARRY = ["dividends", "forwards", "funding_spread"];
const SCHEDULE = "count, frequency or times";

const spotsOf = (request) => asList(request.model?.spot).map((spot) => (typeof spot === "number" ? spot : 100));
const firstSpot = (request) => spotsOf(request)[0];
const hasSeveralAssets = (request) => spotsOf(request).length > 1;
const share = (level, factor) => Number((level * factor).toPrecision(4));

export const namesOf = (entries) => Object.fromEntries(Object.entries(entries).map(([key, { name }]) => [key, name]));

const typed = (path, label, unit, notation, more) => ({ path, label, unit, notation, ...more });
const chosen = (path, label, choices, more) => ({ path, label, choices, ...more });

function yesOrNo(path, label, more) {
  const toChoice = (value) => ({ true: "yes", false: "no" })[JSON.stringify(value)] ?? JSON.stringify(value);
  const fromChoice = (choice) => choice === "yes";
  return chosen(path, label, { no: "No", yes: "Yes" }, { toChoice, fromChoice, ...more });
}

const market = [
  typed("model.spot", "Spot", "one, or a list", prices, { start: 100 }),
  typed("model.rate", "Interest rate", "% a year", percentRate, { start: 0.03 }),
  typed("model.dividend_yield", "Dividend yield", "% a year", oneOrListOf(percentRate), { placeholder: "0" }),
];
const volatility = typed("model.volatility", "Volatility", "% a year", oneOrListOf(percentLevel), { start: 0.2 });
const correlation = typed("model.correlation", "Correlation", "-1 to 1", ratio, {
  placeholder: "Required",
  when: hasSeveralAssets,
});
const stochasticVariance = [
  typed("model.v0", "Variance", "today", variances, { start: 0.04 }),
  typed("model.theta", "Long-run variance", "", variances, { start: 0.04 }),
  typed("model.kappa", "Mean reversion", "a year", oneOrListOf(number), { start: 1.5 }),
  typed("model.xi", "Vol of variance", "xi", ratios, { start: 0.5 }),
  typed("model.rho", "Spot-vol corr.", "rho", ratios, { start: -0.7 }),
];
const jumps = [
  typed("model.jump_intensity", "Jumps", "a year", number, { start: 0.5 }),
  typed("model.jump_mean", "Mean log jump", "%", percentLevel, { start: -0.1 }),
  typed("model.jump_volatility", "Log jump's deviation", "%", percentLevel, { start: 0.15 }),
];

function startingSurface(request) {
  const surfaces = spotsOf(request).map((spot) => ({
    times: [0.5, 1],
    strikes: [0.8, 1, 1.2].map((factor) => share(spot, factor)),
    volatilities: [
      [0.25, 0.21, 0.19],
      [0.24, 0.21, 0.195],
    ],
  }));
  return Array.isArray(request.model?.spot) ? surfaces : surfaces[0];
}

/** `keeps` names what the type takes beside its fields, and `starts` gives what has no one field of its own. */
const MODELS = {
  black_scholes: {
    name: "Black-Scholes",
    fields: [...market, volatility, correlation],
    keeps: [...CARRY, "quanto"],
  },
  local_volatility: {
    name: "Local volatility, from a surface",
    fields: [
      ...market,
      correlation,
      typed("model.surface.times", "Expiries", "years, tenors or dates", listOf(time), { isWide: true }),
      typed("model.surface.strikes", "Strikes", "currency of the spot", listOf(priceLevel), { isWide: true }),
      typed(
        "model.surface.volatilities",
        "Volatilities",
        "% a year, a line for each expiry",
        rowsOf(orGap(percentLevel)),
        { isWide: true },
      ),
    ],
    keeps: [...CARRY, "quanto"],
    starts: { surface: startingSurface },
  },
  heston: {
    name: "Heston",
    fields: [...market, ...stochasticVariance, correlation],
    keeps: CARRY,
  },
  merton: {
    name: "Merton, with jumps",
    fields: [...market, volatility, ...jumps],
    keeps: CARRY,
  },
  bates: {
    name: "Bates: Heston with jumps",
    fields: [...market, ...stochasticVariance, ...jumps],
    keeps: CARRY,
  },
};

const option = chosen("product.option", "Option", { call: "Call", put: "Put" }, { start: "call" });
const strike = typed("product.strike", "Strike", "currency", priceLevel, { start: firstSpot });
const maturity = typed("product.maturity", "Maturity", "years, tenor, date", time, { start: 1 });

/** An exercise is a bare name, or an object whose `dates` have their own field. */
function exerciseStyle(exercise) {
  const isPlain = isObject(exercise) && Object.keys(exercise).every((name) => name === "type" || name === "dates");
  return (isPlain && exercise.type) || exercise;
}

const exercise = [
  chosen(
    "product.exercise",
    "Exercise",
    { european: "European", american: "American", bermudan: "Bermudan" },
    {
      byDefault: "european",
      toChoice: exerciseStyle,
      fromChoice: (style) => (style === "bermudan" ? { type: style, dates: 12 } : style),
    },
  ),
  typed("product.exercise.dates", "Exercise dates", SCHEDULE, schedule, {
    isWide: true,
    when: (request) => request.product?.exercise?.type === "bermudan",
  }),
];

const CONTRACTS = {
  vanilla: {
    name: "Vanilla",
    fields: [option, strike, maturity, ...exercise],
    keeps: ["payment"],
  },
  digital: {
    name: "Digital",
    fields: [option, strike, maturity, typed("product.cash", "Pays", "cash", cash, { placeholder: "1" })],
    keeps: ["payment"],
  },
  asian: {
    name: "Asian",
    fields: [
      option,
      { ...strike, notation: orWord(priceLevel, "floating") },
      maturity,
      chosen(
        "product.average",
        "Average",
        { arithmetic: "Arithmetic", geometric: "Geometric" },
        { byDefault: "arithmetic" },
      ),
      typed("product.fixings", "Fixings", SCHEDULE, schedule, { start: 12, isWide: true }),
      typed("product.past_fixings", "Past fixings", "prices, in the spot's currency", listOf(priceLevel), {
        isWide: true,
        placeholder: "None",
      }),
    ],
    keeps: ["payment"],
  },
  barrier: {
    name: "Barrier",
    fields: [
      option,
      strike,
      maturity,
      typed("product.barrier", "Barrier", "currency", priceLevel, {
        start: (request) => share(firstSpot(request), 1.3),
      }),
      chosen("product.direction", "Direction", { up: "Up", down: "Down" }, { start: "up" }),
      chosen("product.knock", "Knocks", { out: "Out", in: "In" }, { start: "out" }),
      typed("product.monitoring", "Watched", `continuous, ${SCHEDULE}`, schedule, {
        start: "continuous",
        isWide: true,
      }),
      typed("product.rebate", "Rebate", "cash", cash, { placeholder: "0" }),
      yesOrNo("product.breached", "Already hit", STATE),
    ],
    keeps: ["payment"],
  },
  basket: {
    name: "Basket",
    fields: [
      option,
      strike,
      maturity,
      chosen(
        "product.combine",
        "On the",
        { sum: "Weighted sum", max: "Best", min: "Worst", geometric: "Geometric mean" },
        { start: "sum" },
      ),
      typed("product.weights", "Weights", "one an asset", listOf(ratio), { placeholder: "Equal" }),
      ...exercise,
    ],
    keeps: ["payment"],
    hint: (request) => !hasSeveralAssets(request) && "For a basket, give several spots, such as 100, 95, 110.",
  },
  autocallable: {
    name: "Autocallable note",
    fields: [
      maturity,
      typed("product.notional", "Notional", "cash", cash, { start: 100, placeholder: "1" }),
      typed("product.observations", "Observations", SCHEDULE, schedule, { start: "quarterly", isWide: true }),
      typed("product.autocall", "Autocall level", "% of initial", oneOrListOf(orGap(percentLevel)), {
        start: 1,
        placeholder: "None",
      }),
      typed("product.protection", "Protection", "% of initial", percentLevel, { start: 0.6, placeholder: "0" }),
      typed("product.coupon", "Coupon", "% each time", percentRate, { start: 0.02, placeholder: "0" }),
      typed("product.coupon_barrier", "Coupon barrier", "% of initial", percentLevel, { start: 0.7, placeholder: "0" }),
      yesOrNo("product.memory", "Coupon memory", { byDefault: "no" }),
      chosen(
        "product.combine",
        "On the",
        { min: "Worst", max: "Best", sum: "Average" },
        {
          byDefault: "min",
          when: hasSeveralAssets,
        },
      ),
      typed("product.initial", "Initial levels", "currency", prices, { placeholder: "Today's spots" }),
      typed("product.protection_monitoring", "Protection dates", "", schedule, { placeholder: "At maturity" }),
      yesOrNo("product.breached", "Protection already lost", STATE),
      typed("product.missed_coupons", "Coupons owed", "count", number, {
        ...STATE,
        when: (request) => request.product.memory === true,
      }),
    ],
    keeps: ["payment"],
  },
};

const SETTINGS = [
  chosen("technique", "Technique", namesOf(TECHNIQUES), {
    isWide: true,
    byDefault: "auto",
    explain: (key) => TECHNIQUES[key]?.does,
  }),
  typed("tolerance", "Standard error", "cash", tolerance, { placeholder: "0.1% of the price" }),
  typed("valuation_date", "Valuation date", "for dates", date, { placeholder: "YYYY-MM-DD" }),
  { path: "greeks", label: "Greeks", ticks: ["delta", "gamma", "vega", "rho", "theta"], isWide: true },
  yesOrNo("sensitivities", "Sensitivity to every market input", {
    isWide: true,
    byDefault: "no",
  }),
];

/** A group has the `types` of one `part` of the request, or else plain `fields`. */
export const GROUPS = [
  { title: "Contract", part: "product", types: CONTRACTS },
  { title: "Model", part: "model", types: MODELS },
  { title: "Accuracy and risk", fields: SETTINGS },
];
