// How a value of the request is written in a box of the form, and read back.
// `read` gives undefined for text that it cannot read, or that could mean two things. `advise` is then given that text
// and the request, and says what to write in the box. `explain`, where there is one, says what a value means.

import { significant } from "./format.js";

const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,2})?$/i;
const PERCENT_SIGN = /\s*%$/;
const DATE = /^\d{4}-\d\d-\d\d([T ]\S+)?$/;
const TENOR = /^\d+[DWMY]$/i;
const NAME = /^[a-z][a-z _-]*$/i;
// A comma with no space after it may be a decimal or thousands mark, so it never separates a list.
const SEPARATOR = /\s*(?:;|,\s|,$)\s*/;
const GAP = "-";
// Advice gives a product to this many digits, which drops the noise of binary fractions.
const DIGITS = 12;

// No rate or coupon is as much as 100%, so a number from 1 up was not meant as a decimal.
const MOST_RATE = 1;
// A volatility, a variance, a jump or a note's level may pass 100%, but hardly 300%.
const MOST_LEVEL = 3;
// A volatility of variance or a basket's weight may be several hundred percent, but hardly a thousand.
const MOST_RATIO = 10;

export const isUnread = (notation, text) => Boolean(text.trim()) && notation.read(text.trim()) === undefined;

/** Moves the decimal point in the digits, since 0.07 * 100 is not 7. */
function shifted(decimal, places) {
  const [digits, exponent = 0] = String(decimal).toLowerCase().split("e");
  return Number(`${digits}e${Number(exponent) + places}`);
}

/** Reads text such as 2.5% as a decimal. Text with no percent sign gives undefined. */
function readPercent(text) {
  const digits = text.replace(PERCENT_SIGN, "");
  return digits !== text && DECIMAL.test(digits) ? shifted(digits, -2) : undefined;
}

const askWhich = (text) => `${text} could mean ${text}% or ${shifted(text, 2)}%. Write one of those, with its % sign.`;

export const number = {
  write: String,
  read: (text) => (DECIMAL.test(text) ? Number(text) : undefined),
  advise: () => "Write a number, with no commas and no unit.",
};

/** A number for which a percentage will not do. `advisePercent` is given the percentage as a decimal. */
const notPercent = (advisePercent) => ({
  ...number,
  advise(text, request) {
    const share = readPercent(text);
    return share === undefined ? number.advise() : advisePercent(share, request);
  },
});

export const cash = notPercent(() => "Write an amount of cash, not a percentage.");

export const priceLevel = notPercent((share, request) => {
  const spot = request.model?.spot;
  const advice = "Write the price itself, in the currency of the spot";
  if (typeof spot !== "number") return `${advice}, not a percentage.`;
  return `${advice}: ${shifted(share, 2)}% of today's spot is ${significant(share * spot, DIGITS)}.`;
});

export const tolerance = notPercent((share) => {
  const setting = `"relative_tolerance": ${share}`;
  return `Write an amount of cash. For a share of the price, empty this box and add ${setting} to the JSON.`;
});

/** A percentage, whose sign may be left off unless the number is small enough to have been meant as a decimal. */
function percentage(mostDecimal) {
  const needsSign = (percent) => percent !== 0 && Math.abs(percent) < mostDecimal;
  return {
    write(value) {
      if (typeof value !== "number") return String(value);
      const percent = shifted(value, 2);
      return needsSign(percent) ? `${percent}%` : String(percent);
    },
    read(text) {
      if (!DECIMAL.test(text)) return readPercent(text);
      return needsSign(Number(text)) ? undefined : shifted(text, -2);
    },
    advise: (text) => (DECIMAL.test(text) ? askWhich(text) : "Write a percentage such as 2.5%."),
    isPercent: true,
  };
}

export const percentRate = percentage(MOST_RATE);
export const percentLevel = percentage(MOST_LEVEL);

/** A decimal, or a percentage with its sign. A number large enough to have been meant in percent needs the sign. */
export const ratio = {
  write(value) {
    const needsSign = typeof value === "number" && Math.abs(value) >= MOST_RATIO;
    return needsSign ? `${shifted(value, 2)}%` : String(value);
  },
  read(text) {
    if (!DECIMAL.test(text)) return readPercent(text);
    return Math.abs(Number(text)) < MOST_RATIO ? Number(text) : undefined;
  },
  advise: (text) => (DECIMAL.test(text) ? askWhich(text) : "Write a decimal such as 0.5, or a percentage such as 50%."),
};

/** A percentage here could be of the variance or of its root, so neither it nor a number of that size is read. */
export const variance = {
  write: String,
  read: (text) => (DECIMAL.test(text) && Number(text) < MOST_LEVEL ? Number(text) : undefined),
  advise(text) {
    const share = readPercent(text) ?? readPercent(`${text}%`);
    if (share === undefined) return "Write a variance as a decimal: a volatility of 20% is 0.04.";
    const percent = `${shifted(share, 2)}%`;
    const ifVolatility = `For a volatility of ${percent}, write ${significant(share ** 2, DIGITS)}.`;
    const ifVariance = `For a variance of ${percent}, write ${share}.`;
    const ifLarge = share ** 2 >= MOST_LEVEL ? ` A variance of ${MOST_LEVEL} or more is set in the JSON.` : "";
    return `${ifVolatility} ${ifVariance}${ifLarge}`;
  },
  explain(value) {
    return typeof value === "number" && value > 0 && `A volatility of ${significant(100 * Math.sqrt(value), 3)}%.`;
  },
};

export const date = {
  write: String,
  read: (text) => (DATE.test(text) ? text : undefined),
  advise: () => "Write a date such as 2027-06-17.",
};

export const time = {
  write: String,
  read: (text) => (TENOR.test(text) ? text : (date.read(text) ?? number.read(text))),
  advise: () => "Write years such as 0.5, a tenor such as 6M, or a date such as 2027-06-17.",
};

export const orWord = (notation, word) => ({
  ...notation,
  read: (text) => (text.toLowerCase() === word ? word : notation.read(text)),
  advise: (text, request) => `${notation.advise(text, request)} Or write ${word}.`,
});

export const orGap = (notation) => ({
  ...notation,
  write: (value) => (value === null ? GAP : notation.write(value)),
  read: (text) => (text === GAP ? null : notation.read(text)),
  advise: (text, request) => `${notation.advise(text, request)} A dash leaves a gap.`,
});

/** Several values of one notation, whose texts `split` finds. The advice is for the first that cannot be read. */
function several(notation, split) {
  const entriesOf = (text) => split(text).filter(Boolean);
  const firstUnread = (text) => entriesOf(text).find((entry) => isUnread(notation, entry));
  return {
    ...notation,
    read: (text) => (firstUnread(text) ? undefined : entriesOf(text).map((entry) => notation.read(entry))),
    advise: (text, request) => notation.advise(firstUnread(text), request),
  };
}

export function listOf(notation) {
  const list = several(notation, (text) => text.split(SEPARATOR));
  return {
    ...list,
    write: (values) => (Array.isArray(values) ? values.map(notation.write).join(", ") : String(values)),
    advise(text, request) {
      const mayLackSeparator = /,\S|\d\s+\d/.test(text);
      return list.advise(text, request) + (mayLackSeparator ? " Put a comma and a space between several." : "");
    },
  };
}

/** A list of one keeps a comma after it, to tell it from a bare value. */
function writeOneOrList(value, notation) {
  if (!Array.isArray(value)) return notation.write(value);
  return listOf(notation).write(value) + (value.length === 1 ? "," : "");
}

export const oneOrListOf = (notation) => ({
  ...listOf(notation),
  write: (value) => writeOneOrList(value, notation),
  read: (text) => (SEPARATOR.test(text) ? listOf(notation) : notation).read(text),
});

export const rowsOf = (notation) => ({
  ...several(listOf(notation), (text) => text.split("\n").map((line) => line.trim())),
  write: (rows) => (Array.isArray(rows) ? rows.map(listOf(notation).write).join("\n") : String(rows)),
  isMultiline: true,
});

/** A bare tenor is a frequency. A bare number of years could be a frequency or one date, so it is not read. */
export const schedule = {
  write: (value) => writeOneOrList(value, time),
  read(text) {
    if (/^\d+$/.test(text)) return Number(text);
    if (TENOR.test(text)) return text;
    if (NAME.test(text)) return text.toLowerCase();
    return DECIMAL.test(text) ? undefined : listOf(time).read(text);
  },
  advise: () =>
    "Write a count such as 12, a frequency such as 3M or semiannual, or times such as 3M, 6M, 1Y. " +
    "One time alone has a comma after it.",
  explain(value) {
    if (Array.isArray(value)) return value.length === 1 && "One date only.";
    return TENOR.test(value) && `Every ${value}. For one date only, put a comma after it.`;
  },
};
