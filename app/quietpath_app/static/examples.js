// Requests to start from. On the first, even plain Monte Carlo must finish the race well within its time.
// None has a tolerance, which is an amount of cash and would not suit the trade once its size was edited.

import { formatRequest, without } from "./request-text.js";

const blackScholes = { type: "black_scholes", spot: 50, rate: 0.05, volatility: 0.3 };
const asian = { type: "asian", option: "call", strike: 50, maturity: 1, fixings: 52 };

export const examples = {
  "Asian call, 52 fixings": {
    model: blackScholes,
    product: asian,
  },
  "Worst-of autocallable note": {
    model: { type: "black_scholes", spot: [100, 100, 100], rate: 0.03, volatility: [0.2, 0.25, 0.3], correlation: 0.5 },
    product: {
      type: "autocallable",
      maturity: "3Y",
      notional: 100,
      observations: "quarterly",
      autocall: 1,
      coupon: 0.02,
      coupon_barrier: 0.7,
      memory: true,
      protection: 0.6,
    },
  },
  "Knock-in put on a surface": {
    model: {
      type: "local_volatility",
      spot: 100,
      rate: 0.03,
      dividend_yield: 0.01,
      surface: {
        times: ["3M", "6M", "1Y"],
        strikes: [70, 85, 100, 115],
        volatilities: [
          [0.3, 0.25, 0.205, 0.18],
          [0.285, 0.245, 0.21, 0.185],
          [0.27, 0.24, 0.215, 0.195],
        ],
      },
    },
    product: {
      type: "barrier",
      option: "put",
      strike: 100,
      maturity: "1Y",
      barrier: 80,
      direction: "down",
      knock: "in",
      monitoring: 12,
    },
    sensitivities: true,
  },
  "American put, with Greeks": {
    model: { ...blackScholes, spot: 36, rate: 0.06, volatility: 0.2 },
    product: { type: "vanilla", option: "put", strike: 40, maturity: 1, exercise: "american" },
    greeks: ["delta", "gamma", "vega"],
  },
  "Up-and-out call, with Greeks": {
    model: blackScholes,
    product: {
      type: "barrier",
      option: "call",
      strike: 50,
      maturity: 1,
      barrier: 70,
      direction: "up",
      knock: "out",
      monitoring: 12,
    },
    greeks: ["delta", "gamma", "vega", "rho", "theta"],
  },
  "Bermudan call on the best of three": {
    model: { ...blackScholes, spot: [100, 100, 100], dividend_yield: 0.1, volatility: 0.2, correlation: 0 },
    product: {
      type: "basket",
      combine: "max",
      option: "call",
      strike: 100,
      maturity: 3,
      exercise: { type: "bermudan", dates: 9 },
    },
  },
  "Heston call": {
    model: { type: "heston", spot: 100, rate: 0.03, v0: 0.04, kappa: 1.5, theta: 0.04, xi: 0.5, rho: -0.7 },
    product: { type: "vanilla", option: "call", strike: 100, maturity: 1 },
  },
  "Watch plain Monte Carlo narrow": {
    model: blackScholes,
    product: { ...asian, strike: 60 },
    technique: "plain",
  },
};

/** Returns the example as a draft. All but its model and its contract are settings, chosen for that contract. */
export function draftOfExample(name) {
  const request = examples[name];
  const exampleSettings = Object.keys(without(request, ["model", "product"]));
  return { text: formatRequest(request), example: name, exampleSettings };
}
