// Charts in SVG. Each is drawn at the width of its box, so that its text keeps its size on a phone.

import { html, svg } from "./dom.js";
import { grouped } from "./format.js";

const HEIGHT = 220;
const MARGIN = { top: 20, right: 14, bottom: 40 };
const CHARACTER_WIDTH = 6.6;
const COLOURS = 6;

const drawings = new WeakMap();
const sizes = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) {
    if (!target.isConnected) sizes.unobserve(target);
    else if (contentRect.width) target.replaceChildren(drawings.get(target)(contentRect.width));
  }
});

/** `draw` gives the chart's parts for a width. */
export function chart(description, height, draw) {
  const box = html("div.chart");
  box.style.height = `${height}px`;
  drawings.set(box, (width) => {
    const frame = { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": description };
    return svg("svg", frame, draw(width));
  });
  sizes.observe(box);
  return box;
}

export const scale =
  ([low, high], from, to) =>
  (value) =>
    from + ((value - low) / (high - low || 1)) * (to - from);
export const extent = (values) => [Math.min(...values), Math.max(...values)];
export const text = (x, y, anchor, content, className = "") =>
  svg("text", { x, y, "text-anchor": anchor, class: className }, content);
export const line = (className, x1, y1, x2, y2) => svg("line", { class: className, x1, y1, x2, y2 });

/** Round numbers that reach from at or below `low` to at or above `high`. */
function ticks([low, high], count) {
  const isFlat = high - low <= 1e-9 * Math.abs(high);
  const room = isFlat ? Math.abs(high) / 10 || 1 : 0;
  const roughStep = (high - low + 2 * room) / count;
  const power = 10 ** Math.floor(Math.log10(roughStep));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.8 * roughStep);
  const first = Math.floor((low - room) / step + 0.01);
  const last = Math.ceil((high + room) / step - 0.01);
  return Array.from({ length: last - first + 1 }, (_, index) => Number(((first + index) * step).toPrecision(12)));
}

function tickText(value) {
  if (Math.abs(value) >= 1e6) return value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 9 });
  return value && Math.abs(value) < 1e-6 ? value.toExponential() : grouped(value);
}

/** Labelled axes, and whatever `marks` draws on their scales. */
function plot({ xLabel, yLabel, xRange, yRange }, marks) {
  return chart(`${yLabel}, against: ${xLabel}`, HEIGHT, (width) => {
    const yTicks = ticks(yRange, 4);
    const left = 26 + CHARACTER_WIDTH * Math.max(...yTicks.map((tick) => tickText(tick).length));
    const right = width - MARGIN.right;
    const bottom = HEIGHT - MARGIN.bottom;
    const xTicks = ticks(xRange, (right - left) / 48).filter((tick) => tick >= xRange[0] && tick <= xRange[1]);
    const x = scale(xRange, left, right);
    const y = scale(extent(yTicks), bottom, MARGIN.top);
    return [
      yTicks.map((tick) => line(tick ? "rule" : "axis", left, y(tick), right, y(tick))),
      yTicks.map((tick) => text(left - 6, y(tick) + 4, "end", tickText(tick), "y-tick")),
      xTicks.map((tick) => line("axis", x(tick), bottom, x(tick), bottom + 4)),
      xTicks.map((tick) => text(x(tick), bottom + 17, "middle", tickText(tick), "x-tick")),
      text((left + right) / 2, HEIGHT - 4, "middle", xLabel, "label"),
      svg(
        "g",
        { transform: `translate(11 ${(bottom + MARGIN.top) / 2}) rotate(-90)` },
        text(0, 0, "middle", yLabel, "label"),
      ),
      marks(x, y, bottom),
    ];
  });
}

/** Upright lines at named levels. A name steps down where it would run into the one before. */
function levelMarks(levels, x, bottom) {
  const fromTheLeft = levels.toSorted((first, second) => first.at - second.at);
  let row = 0;
  let takenUpTo = -Infinity;
  return fromTheLeft.map(({ at, name }) => {
    const halfWidth = (CHARACTER_WIDTH * name.length) / 2;
    row = x(at) - halfWidth < takenUpTo ? row + 1 : 0;
    takenUpTo = x(at) + halfWidth;
    const top = MARGIN.top + 14 * row;
    return [line("level", x(at), top, x(at), bottom), text(x(at), top - 4, "middle", name)];
  });
}

function curve({ points }, index, x, y) {
  const trace = (some, pick) => some.map((point) => `${x(point.at)},${y(pick(point.estimate))}`).join(" ");
  const lowerEdge = trace(points, (estimate) => estimate.interval[0]);
  const upperEdge = trace(points.toReversed(), (estimate) => estimate.interval[1]);
  const dot = (point) =>
    svg("circle", { class: "dot", cx: x(point.at), cy: y(point.estimate.value), r: 2 }, svg("title", {}, point.title));
  return svg(
    "g",
    { class: `series-${index % COLOURS}` },
    svg("polygon", { class: "band", points: `${lowerEdge} ${upperEdge}` }),
    svg("polyline", { class: "stroke", points: trace(points, (estimate) => estimate.value) }),
    points.map(dot),
  );
}

/** A series has a `name` and `points`, each with `at`, an `estimate` and a `title`. The band is the estimates' interval. */
export function bandedLines({ series, levels = [], xRange, ...labels }) {
  const points = series.flatMap((each) => each.points);
  const across = xRange ?? extent(points.map((point) => point.at));
  const yRange = extent(points.flatMap((point) => point.estimate.interval));
  const visible = levels.filter(({ at }) => at >= across[0] && at <= across[1]);
  const drawing = plot({ ...labels, xRange: across, yRange }, (x, y, bottom) => [
    levelMarks(visible, x, bottom),
    series.map((each, index) => curve(each, index, x, y)),
  ]);
  const legend = html(
    "p.legend",
    series.map(({ name }, index) => html(`span.series-${index % COLOURS}`, name)),
  );
  return html("figure", drawing, series.length > 1 && legend);
}

function bar({ at, value, interval, title }, width, x, y) {
  const [top, bottom] = extent([y(0), y(value)]);
  const box = { class: "solid", x: x(at) - width / 2, y: top, width, height: bottom - top };
  const whisker = interval && line("whisker", x(at), y(interval[0]), x(at), y(interval[1]));
  return [svg("rect", box, svg("title", {}, title)), whisker];
}

/** A bar has `at`, a `value`, a `title` and perhaps an `interval`. */
export function bars({ entries, ...labels }) {
  const places = entries.map((entry) => entry.at);
  const last = Math.max(...places) || 1;
  const gaps = places
    .slice(1)
    .map((at, index) => at - places[index])
    .sort((first, second) => first - second);
  const usualGap = gaps[Math.floor(0.75 * gaps.length)]; // a payment may follow its fixing by only a day or two
  const spacing = Math.min(last / 4, usualGap ?? last);
  const xRange = [Math.min(0, places[0] - spacing / 2), last + spacing / 2];
  const yRange = extent([0, ...entries.flatMap((entry) => entry.interval ?? entry.value)]);
  return html(
    "figure",
    plot({ ...labels, xRange, yRange }, (x, y) => {
      const width = Math.min(Math.max(0.7 * (x(spacing) - x(0)), 1), 28);
      return entries.map((entry) => bar(entry, width, x, y));
    }),
  );
}
