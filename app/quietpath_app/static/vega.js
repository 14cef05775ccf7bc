// Vega by strike and expiry: a heat map of the sensitivities to a surface's quotes.

import { html, scrolling, section } from "./dom.js";
import { errorText, grouped, intervalText, rounded, significant, valueText } from "./format.js";
import { asList } from "./request-text.js";

const POINT = 0.01;
const DEEPEST_SHADE = 60;

export const isQuote = (path) => path.startsWith("model.surface.");

const perPoint = ({ value, std_error: error, bias, interval }) => ({
  value: value * POINT,
  std_error: error * POINT,
  bias: (bias ?? 0) * POINT,
  interval: interval.map((end) => end * POINT),
});

/** For each expiry, a map from strike to vega. Each expiry may have its own strikes, and quotes may be missing. */
function vegasOf(surface, path, sensitivities) {
  return surface.times.map((_, row) => {
    const strikes = Array.isArray(surface.strikes[0]) ? surface.strikes[row] : surface.strikes;
    const entries = strikes.map((strike, column) => [strike, sensitivities[`${path}.volatilities.${row}.${column}`]]);
    return new Map(entries.filter(([, vega]) => vega).map(([strike, vega]) => [strike, perPoint(vega)]));
  });
}

function heatCell(vega, largest) {
  if (!vega) return html("td.number");
  const cell = html("td.number", valueText(vega), html("small", `± ${errorText(vega.std_error)}`));
  const shade = (DEEPEST_SHADE * Math.abs(vega.value)) / (largest || 1);
  cell.style.background = `color-mix(in srgb, var(${vega.value < 0 ? "--short" : "--long"}) ${shade}%, transparent)`;
  cell.title = `95% interval ${intervalText(vega)}`;
  return cell;
}

/** The errors of the cells are not independent, so their sum has none of its own and is rounded like the roughest. */
function sumCell(vegas) {
  const quoted = vegas.filter(Boolean);
  const sum = quoted.reduce((total, vega) => total + vega.value, 0);
  const roughest = quoted.reduce((most, vega) => Math.max(most, vega.std_error, vega.bias), 0);
  return html("td.number.sum", rounded(sum, roughest));
}

function heatMap(surface, rows) {
  const strikes = [...new Set(rows.flatMap((row) => [...row.keys()]))].sort((first, second) => first - second);
  const all = rows.flatMap((row) => [...row.values()]);
  const largest = all.reduce((most, vega) => Math.max(most, Math.abs(vega.value)), 0);
  const expiry = (time) => (typeof time === "number" ? `${significant(time, 4)} y` : time);

  const across = html("th.across", `${surface.kind === "local" ? "Spot level" : "Strike"} (currency)`);
  across.colSpan = Math.max(strikes.length, 1);
  const head = html(
    "thead",
    html("tr", html("td"), across, html("td")),
    html(
      "tr",
      html("th", "Expiry"),
      strikes.map((strike) => html("th.number", grouped(strike))),
      html("th.number", "Sum"),
    ),
  );
  const body = html(
    "tbody",
    rows.map((row, index) =>
      html(
        "tr",
        html("th", expiry(surface.times[index])),
        strikes.map((strike) => heatCell(row.get(strike), largest)),
        sumCell([...row.values()]),
      ),
    ),
  );
  const foot = html(
    "tfoot",
    html(
      "tr",
      html("th", "Sum"),
      strikes.map((strike) => sumCell(rows.map((row) => row.get(strike)))),
      sumCell(all),
    ),
  );
  return scrolling(html("table.heat", head, body, foot));
}

export function vegaView(model, sensitivities) {
  const isList = Array.isArray(model.surface);
  const maps = asList(model.surface).map((surface, asset) => {
    const rows = vegasOf(surface, isList ? `model.surface.${asset}` : "model.surface", sensitivities);
    return [isList && html("h3", `Asset ${asset + 1}`), heatMap(surface, rows)];
  });
  return section(
    "vega",
    "Vega by strike and expiry",
    maps,
    html(
      "p.quiet",
      "Each cell is the change in value, in currency, when that volatility alone rises by one point, with its standard error. ",
      "Green gains and orange loses. A cell is empty where there is no quote.",
    ),
  );
}
