// A request as JSON text, and its parts by dotted path.

const LINE_WIDTH = 40;
const TOKENS = /"(?:[^"\\]|\\.)*"(\s*:)?|-?\d[\d.eE+-]*/g;

export const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
export const asList = (value) => (Array.isArray(value) ? value : [value]);
export const without = (object, names) =>
  Object.fromEntries(Object.entries(object).filter(([name]) => !names.includes(name)));

/** A note is told by its shape, since a type has more than one spelling. */
export const isNote = (product) => product?.observations != null;

/** Whether the model has surfaces, all of volatilities by strike, and none by moneyness, price or delta. */
export const hasSurfacesByStrike = (model) => asList(model?.surface).every((surface) => surface?.strikes?.length > 0);

/** Throws if the text is not a JSON object. */
export function parseRequest(text) {
  let request;
  try {
    request = JSON.parse(text);
  } catch (error) {
    throw { title: "This is not JSON", detail: `${error.message}.` };
  }
  if (!isObject(request)) throw { title: "This is not a request", detail: "A request is a JSON object." };
  return request;
}

/** The same, but it also throws if writing the request out again would change it. */
export function parseExactly(text) {
  const request = parseRequest(text);
  const tokens = (json) => [...json.matchAll(TOKENS)];
  const countNames = (json) => tokens(json).filter(([, colon]) => colon).length;
  const isTooLong = (token) =>
    /^-?\d+$/.test(token) ? !Number.isSafeInteger(Number(token)) : Math.abs(token) === Infinity;
  const [tooLong] = tokens(text).find(([token]) => isTooLong(token)) ?? [];
  if (tooLong) throw { detail: `A browser cannot hold the number ${tooLong} exactly.` };
  if (countNames(text) !== countNames(JSON.stringify(request))) throw { detail: "A field is given twice." };
  return request;
}

/** Indented JSON, with short objects and lists of plain values on one line. */
export function formatRequest(value, indent = "") {
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  const inner = `${indent}  `;
  const isList = Array.isArray(value);
  const [open, close] = isList ? "[]" : "{}";
  const items = Object.entries(value).map(
    ([name, item]) => (isList ? "" : `${JSON.stringify(name)}: `) + formatRequest(item, inner),
  );
  const line = open + items.join(", ") + close;
  const isFlat = Object.values(value).every((item) => typeof item !== "object" || item === null);
  if (isFlat && (isList || line.length + indent.length <= LINE_WIDTH)) return line;
  return `${open}\n${items.map((item) => inner + item).join(",\n")}\n${indent}${close}`;
}

export const valueAt = (request, path) => path.split(".").reduce((part, name) => part?.[name], request);

/** Whether something other than an object stands on the way to `path`, so that setting it would destroy that. */
export function isBlocked(request, path) {
  const names = path.split(".");
  const parents = names.slice(1).map((_, index) => valueAt(request, names.slice(0, index + 1).join(".")));
  return parents.some((parent) => parent != null && !isObject(parent));
}

/** A value of `undefined` removes the field. */
export function setAt(request, path, value) {
  const names = path.split(".");
  const last = names.pop();
  const parent = names.reduce((part, name) => (part[name] ??= {}), request);
  if (value === undefined) delete parent[last];
  else parent[last] = value;
}
