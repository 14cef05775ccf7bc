const blackScholes = { type: "black_scholes", spot: 50, rate: 0.05, volatility: 0.3 };
const asian = { type: "asian", option: "call", strike: 50, maturity: 1, fixings: 52 };

export const examples = {
  "Asian call, 52 fixings": { model: blackScholes, product: asian, tolerance: 0.001 },
  "The same by plain Monte Carlo: watch it narrow": { model: blackScholes, product: asian, technique: "plain", tolerance: 0.0015 },
  "American put, with Greeks": {
    model: { ...blackScholes, spot: 36, rate: 0.06, volatility: 0.2 },
    product: { type: "vanilla", option: "put", strike: 40, maturity: 1, exercise: "american" },
    greeks: ["delta", "gamma", "vega"],
  },
  "Bermudan call on the best of three": {
    model: { ...blackScholes, spot: [100, 100, 100], dividend_yield: 0.1, volatility: 0.2 },
    product: { type: "basket", combine: "max", option: "call", strike: 100, maturity: 3, exercise: { type: "bermudan", dates: 9 } },
    tolerance: 0.01,
  },
  "Heston call": {
    model: { type: "heston", spot: 100, rate: 0.03, v0: 0.04, kappa: 1.5, theta: 0.04, xi: 0.5, rho: -0.7 },
    product: { type: "vanilla", option: "call", strike: 100, maturity: 1 },
    tolerance: 0.002,
  },
  "Up-and-out call, with Greeks": {
    model: blackScholes,
    product: { type: "barrier", option: "call", strike: 50, maturity: 1, barrier: 70, direction: "up", knock: "out", monitoring: 12 },
    greeks: ["delta", "gamma", "vega", "rho", "theta"],
  },
};
