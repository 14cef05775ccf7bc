// Numbers as text.

const MOST_DIGITS = 8;
const MOST_DECIMALS = 12;

export const significant = (value, digits) => String(Number(value.toPrecision(digits)));
export const grouped = (value) => value.toLocaleString("en", { maximumFractionDigits: MOST_DECIMALS });
export const counted = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share) => `${(100 * share).toFixed(2)}%`;

/** A value to the second digit of its error. One with next to no error gets eight digits, or all of its whole part. */
export function rounded(value, error) {
  const placesFor = (size, digits) => Math.max(digits - 1 - Math.floor(Math.log10(size)), 0);
  if (!value && !error) return "0";
  const decimals = Math.min(placesFor(error, 2), placesFor(Math.abs(value), MOST_DIGITS), MOST_DECIMALS);
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return value.toLocaleString("en", { ...digits, signDisplay: "negative" });
}

export function errorText(error) {
  if (error == null) return "";
  return error < 1 ? significant(error, 2) : grouped(Number(error.toPrecision(2)));
}

const uncertainty = (estimate) => Math.max(estimate.std_error, estimate.bias ?? 0);

export const valueText = (estimate) => rounded(estimate.value, uncertainty(estimate));
export const intervalText = (estimate) =>
  estimate.interval.map((end) => rounded(end, uncertainty(estimate))).join(" to ");

/** Three digits, such as 21.5 or 1.35 million. */
export function roughly(value) {
  const notation = value < 1e6 ? "standard" : "compact";
  return value.toLocaleString("en", { notation, compactDisplay: "long", maximumSignificantDigits: 3 });
}

export function duration(seconds) {
  const written = (amount, unit) => `${grouped(Number(amount.toPrecision(2)))} ${unit}`;
  if (seconds < 1) return written(seconds * 1000, "ms");
  return seconds < 600 ? written(seconds, "s") : written(seconds / 60, "min");
}
