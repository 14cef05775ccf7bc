// Elements and charts. Strings only ever become text nodes, so nothing a user types is markup.

export function html(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const chart = (width, height, label, ...parts) =>
  svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label }, ...parts);
const scale = (low, high, from, to) => (value) => from + ((value - low) / (high - low || 1)) * (to - from);

/** A value to the second digit of its error. */
export function rounded(value, error) {
  const decimals = 1 - Math.floor(Math.log10(error));
  return decimals > 9 ? String(Number(value.toPrecision(8))) : value.toFixed(Math.max(decimals, 0));
}

export function duration(seconds) {
  const [amount, unit] = seconds < 1 ? [seconds * 1000, "ms"] : seconds < 600 ? [seconds, "s"] : [seconds / 60, "min"];
  return `${Number(amount.toPrecision(2)).toLocaleString("en")} ${unit}`;
}

function span(estimates) {
  const ends = estimates.flatMap((estimate) => estimate.interval);
  return [Math.min(...ends), Math.max(...ends)];
}

/** The estimate and its interval against the paths so far. */
export function narrowing(history, width) {
  const [low, high] = span(history.map((point) => point.estimate));
  const [first, last] = [history[0].paths, history.at(-1).paths];
  const [x, y] = [scale(first, last, 70, width - 4), scale(low, high, 170, 10)];
  const trace = (points, pick) => points.map((point) => `${x(point.paths)},${y(pick(point.estimate))}`).join(" ");
  const outline = `${trace(history, (e) => e.interval[0])} ${trace(history.toReversed(), (e) => e.interval[1])}`;
  return chart(width, 200, "The estimate and its 95% interval as paths are added",
    ...[low, (low + high) / 2, high].flatMap((level) => [
      svg("line", { class: "rule", x1: 70, x2: width, y1: y(level), y2: y(level) }),
      svg("text", { x: 0, y: y(level) + 4 }, rounded(level, high - low)),
    ]),
    svg("polygon", { class: "band", points: outline }),
    svg("polyline", { class: "stroke", points: trace(history, (e) => e.value) }),
    svg("text", { x: 70, y: 192 }, first.toLocaleString("en")),
    svg("text", { x: width, y: 192, "text-anchor": "end" }, `${last.toLocaleString("en")} paths`));
}

const ROW = 28, NAMES = 92;
const rows = (entries, draw) => entries.flatMap((entry, index) => {
  const y = ROW * (index + 0.5);
  return [svg("text", { class: "name", x: 0, y: y + 4 }, entry.name), ...draw(entry, y)];
});

export function intervals(entries, width) {
  const [low, high] = span(entries.map((entry) => entry.estimate));
  const [x, bottom] = [scale(low, high, NAMES + 4, width - 4), ROW * entries.length];
  const best = entries.reduce((a, b) => (b.estimate.std_error < a.estimate.std_error ? b : a)).estimate.value;
  return chart(width, bottom + 18, "Each technique's 95% interval",
    svg("line", { class: "rule", x1: x(best), x2: x(best), y1: 0, y2: bottom }),
    ...rows(entries, ({ estimate }, y) => [
      svg("line", { class: "stroke", x1: x(estimate.interval[0]), x2: x(estimate.interval[1]), y1: y, y2: y }),
      svg("circle", { class: "solid", cx: x(estimate.value), cy: y, r: 3.5 }),
    ]),
    svg("text", { x: NAMES, y: bottom + 14 }, rounded(low, high - low)),
    svg("text", { x: width, y: bottom + 14, "text-anchor": "end" }, rounded(high, high - low)));
}

export function times(entries, width) {
  const logs = entries.map((entry) => Math.log10(entry.seconds));
  const length = scale(Math.min(...logs) - 0.3, Math.max(...logs), 0, width - NAMES - 76);
  return chart(width, ROW * entries.length, "Each technique's time to the accuracy, on a log scale",
    ...rows(entries, ({ seconds, projected }, y) => [
      svg("rect", { class: projected ? "band" : "solid", x: NAMES, y: y - 7, height: 14, rx: 3, width: length(Math.log10(seconds)) }),
      svg("text", { x: NAMES + length(Math.log10(seconds)) + 6, y: y + 4 }, (projected ? "≈ " : "") + duration(seconds)),
    ]));
}
