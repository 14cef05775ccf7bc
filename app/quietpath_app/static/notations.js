// How a value of the request is written in a box of the form, and read back.
// `read` gives undefined for text that it cannot read, and `advice` then says what is wanted.

const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,2})?$/i;
const DATE = /^\d{4}-\d\d-\d\d([T ]\S+)?$/;
const TENOR = /^\d+[DWMY]$/i;
// A comma with no space after it may be a decimal or thousands mark, so it never separates a list.
const SEPARATOR = /\s*(?:;|,\s|,$)\s*/;
const GAP = "-";

/** Moves the decimal point in the digits, since 0.07 * 100 is not 7. */
function shifted(decimal, places) {
  const [digits, exponent = 0] = String(decimal).toLowerCase().split("e");
  return Number(`${digits}e${Number(exponent) + places}`);
}

export const number = {
  write: String,
  read: (text) => (DECIMAL.test(text) ? Number(text) : undefined),
  advice: "Write a number such as 1250.5, with no commas.",
};

export const percentage = {
  write: (value) => String(typeof value === "number" ? shifted(value, 2) : value),
  read(text) {
    const digits = text.replace(/\s*%$/, "");
    return DECIMAL.test(digits) ? shifted(digits, -2) : undefined;
  },
  advice: "Write a percentage such as 2.5.",
};

export const date = {
  write: String,
  read: (text) => (DATE.test(text) ? text : undefined),
  advice: "Write a date such as 2027-06-17.",
};

export const time = {
  write: String,
  read: (text) => (TENOR.test(text) ? text : (date.read(text) ?? number.read(text))),
  advice: "Write years such as 0.5, a tenor such as 6M, or a date such as 2027-06-17.",
};

export const orWord = (notation, word) => ({
  write: notation.write,
  read: (text) => (text.toLowerCase() === word ? word : notation.read(text)),
  advice: `${notation.advice} Or write ${word}.`,
});

export const orGap = (notation) => ({
  write: (value) => (value === null ? GAP : notation.write(value)),
  read: (text) => (text === GAP ? null : notation.read(text)),
  advice: `${notation.advice} A dash leaves a gap.`,
});

function readAll(texts, notation) {
  const values = texts.filter(Boolean).map((text) => notation.read(text));
  return values.includes(undefined) ? undefined : values;
}

export const listOf = (notation) => ({
  write: (values) => (Array.isArray(values) ? values.map((value) => notation.write(value)).join(", ") : String(values)),
  read: (text) => readAll(text.split(SEPARATOR), notation),
  advice: `${notation.advice} Put a comma and a space between several.`,
});

/** A list of one keeps a comma after it, to tell it from a bare value. */
function writeOneOrList(value, notation) {
  if (!Array.isArray(value)) return notation.write(value);
  return listOf(notation).write(value) + (value.length === 1 ? "," : "");
}

export const oneOrListOf = (notation) => ({
  write: (value) => writeOneOrList(value, notation),
  read: (text) => (SEPARATOR.test(text) ? listOf(notation) : notation).read(text),
  advice: listOf(notation).advice,
});

export const rowsOf = (notation) => ({
  write: (rows) => (Array.isArray(rows) ? rows.map(listOf(notation).write).join("\n") : String(rows)),
  read: (text) =>
    readAll(
      text.split("\n").map((line) => line.trim()),
      listOf(notation),
    ),
  advice: listOf(notation).advice,
  isMultiline: true,
});

export const schedule = {
  write: (value) => writeOneOrList(value, time),
  read(text) {
    if (/^\d+$/.test(text)) return Number(text);
    return /^[a-z]+$/i.test(text) ? text.toLowerCase() : listOf(time).read(text);
  },
  advice: "Write a count such as 12, a frequency such as monthly, or times such as 3M, 6M, 1Y.",
};
