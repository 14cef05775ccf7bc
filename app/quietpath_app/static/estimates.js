// An estimate's labelled columns in a table.

import { numeric } from "./dom.js";
import { errorText, intervalText, valueText } from "./format.js";

export const estimateColumns = (heading) => [heading, "Standard error", "Bias", "95% interval"].map(numeric);

export const estimateCells = (estimate) => [
  valueText(estimate),
  errorText(estimate.std_error),
  errorText(estimate.bias),
  intervalText(estimate),
];
