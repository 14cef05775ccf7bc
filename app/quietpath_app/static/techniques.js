// Each technique and sampler in words.

export const TECHNIQUES = {
  plain: {
    name: "Plain Monte Carlo",
    does: "Averages the discounted payoff over random paths.",
  },
  cv: {
    name: "Control variates",
    does: "Subtracts the noise of a related quantity whose mean is known.",
  },
  is: {
    name: "Importance sampling",
    does: "Steers the paths to where the payoff matters, and weights them to undo that.",
  },
  cmc: {
    name: "Conditional Monte Carlo",
    does: "Simulates only a part of the randomness, and averages over the rest by formula.",
  },
  nested_cmc: {
    name: "Nested conditional Monte Carlo",
    does: "Prices a cheap exercise policy, and simulates further only where a better one disagrees.",
  },
  sdmc: {
    name: "Structured database Monte Carlo",
    does: "Sorts a database of paths once, and samples it evenly for each nearby request.",
  },
  auto: {
    name: "Automatic choice",
    does: "Picks the technique and the sampler that are usually quickest for the contract.",
  },
};

const SAMPLERS = {
  pseudo: "pseudo-random draws",
  antithetic: "antithetic pairs of draws",
  sobol: "scrambled Sobol points",
};

/** What ran for a result. */
export function techniqueOf(result) {
  const { name, does } = TECHNIQUES[result.technique.type] ?? { name: result.technique.type ?? "Several", does: "" };
  return { name: `${name}, on ${SAMPLERS[result.sampler] ?? result.sampler}`, does };
}
