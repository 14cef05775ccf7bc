// When a contract pays, and how likely it is to end early.

import { bars } from "./charts.js";
import { folded, html, numeric, section, table } from "./dom.js";
import { errorText, percent, rounded, significant, valueText } from "./format.js";

const NORMAL_95 = 1.96;
const X_LABEL = "Years from today";

const sum = (values) => values.reduce((total, value) => total + value, 0);
const when = (flow) => `${significant(flow.time, 3)} years`;

function paymentBar(flow) {
  const reach = NORMAL_95 * flow.std_error;
  return {
    at: flow.time,
    value: flow.value,
    interval: [flow.value - reach, flow.value + reach],
    title: `${when(flow)}: ${valueText(flow)}, standard error ${errorText(flow.std_error)}`,
  };
}

const stopBar = (flow) => ({
  at: flow.time,
  value: 100 * flow.stop_probability,
  title: `${when(flow)}: ${percent(flow.stop_probability)}`,
});

function flowTable(flows, stop) {
  const columns = [X_LABEL, ...["Present value", "Standard error", `Chance of ${stop}`, "By then"].map(numeric)];
  let chanceSoFar = 0;
  return table(
    columns,
    flows.map((flow) => {
      chanceSoFar += flow.stop_probability;
      const chances = [flow.stop_probability, chanceSoFar].map(percent);
      return [rounded(flow.time, 0.01), valueText(flow), errorText(flow.std_error), ...chances];
    }),
  );
}

export function cashFlowView(flows, isNote) {
  const stop = isNote ? "a call" : "a stop";
  const chance = sum(flows.map((flow) => flow.stop_probability));
  return section(
    "cash-flows",
    chance ? `Cash flows, and the chance of ${stop}` : "Cash flows",
    html(
      "div.plots",
      bars({ entries: flows.map(paymentBar), xLabel: X_LABEL, yLabel: "Present value (currency)" }),
      chance > 0 && bars({ entries: flows.map(stopBar), xLabel: X_LABEL, yLabel: `Chance of ${stop} (%)` }),
    ),
    html(
      "p.quiet",
      "The present values add up to the price, and each whisker is a 95% interval. ",
      chance > 0 && `The risk-neutral chance of ${stop} on some date is ${percent(chance)}.`,
    ),
    folded("The numbers", flowTable(flows, stop)),
  );
}
