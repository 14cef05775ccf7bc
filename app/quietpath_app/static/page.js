import { duration, html, intervals, narrowing, rounded, times } from "./draw.js";
import { examples } from "./examples.js";

const TECHNIQUES = ["plain", "cv", "is", "cmc", "nested_cmc", "sdmc", "auto"];
const RACE_SECONDS = 3;
const $ = (id) => document.getElementById(id);
const show = (...parts) => $("output").replaceChildren(...parts);
const chartWidth = () => $("output").clientWidth - 36;
let runningJob = null;
let cancelled = false;

/** Throws the problem document if the service refuses. */
async function call(method, path, body) {
  const headers = { "Content-Type": "application/json" };
  if ($("key").value.trim()) headers.Authorization = `Bearer ${$("key").value.trim()}`;
  const reply = await fetch(path, { method, headers, body });
  const document = await reply.json().catch(() => {
    throw { title: `${reply.status} ${reply.statusText}`, detail: "This reply came from a proxy, not from the service." };
  });
  if (!reply.ok) throw document;
  return document;
}

const routeFor = (text) => (/"policies"\s*:/.test(text) ? "compare" : "price");

async function run(text, onProgress) {
  let job = await call("POST", `${routeFor(text)}?wait=0.2`, text);
  runningJob = job.id;
  while (["queued", "running"].includes(job.status)) {
    onProgress(job);
    job = cancelled ? await call("DELETE", `jobs/${runningJob}`) : await call("GET", `jobs/${runningJob}?wait=0.2`);
  }
  if (!job.result) throw job.error ?? { title: "Cancelled", detail: "The job was cancelled." };
  return job.result;
}

const headlineOf = (part) => part.price ?? part.difference;
const withError = ({ value, std_error: error }) => `${rounded(value, error)} ± ${Number(error.toPrecision(2))}`;
const table = (rows) => html("table", "", ...rows.map(([name, ...cells]) =>
  html("tr", "", html("th", "", name), ...cells.map((cell) => html("td", "", cell)))));

function headline(estimate, history) {
  const [value, error] = withError(estimate).split(" ± ");
  const [low, high] = estimate.interval.map((end) => rounded(end, estimate.std_error));
  return [
    html("p", "headline", value, html("small", "", ` ± ${error}`)),
    html("p", "quiet", `95% interval ${low} to ${high}`),
    ...(history.length > 1 ? [narrowing(history, chartWidth())] : []),
  ];
}

function details(result) {
  const { diagnostics, seconds } = result;
  const bound = result.upper_bound ?? result.lower_bound;
  const numbered = ([name, each]) => Array.isArray(each)
    ? each.flatMap((entry, asset) => numbered([`${name} ${asset + 1}`, entry]))
    : [[name, `${withError(each)} (${each.method})`]];
  const greeks = Object.entries({ ...result.greeks, ...result.sensitivities }).flatMap(numbered);
  const ratio = diagnostics.variance_reduction;
  return table([
    ...greeks,
    ...(bound ? [[result.upper_bound ? "upper bound" : "lower bound", `${withError(bound)} (${bound.contract})`]] : []),
    ["technique", `${result.technique.type}, ${result.sampler}`],
    ["paths", result.paths.toLocaleString("en") + (result.converged ? "" : ", not converged")],
    ...(ratio ? [["variance reduction", `${Number(ratio.toPrecision(3)).toLocaleString("en")}×`]] : []),
    ["compute time", duration(seconds.train + seconds.simulate)],
    ["cache", result.cache.status],
  ]);
}

async function price() {
  const history = [];
  const remember = (part) => {
    if (part.paths > (history.at(-1)?.paths ?? 0)) history.push({ paths: part.paths, estimate: headlineOf(part) });
  };
  const result = await run($("request").value, ({ status, progress }) => {
    if (!progress?.paths) return show(html("p", "quiet", status === "queued" ? "Waiting for a worker…" : "Working…"));
    remember(progress);
    show(...headline(headlineOf(progress), history), Object.assign(html("progress", ""), { value: progress.fraction }));
  });
  remember(result);
  show(...headline(headlineOf(result), history), details(result), ...result.warnings.map((text) => html("p", "warning", text)));
}

/** Each technique gets the same tolerance and a few seconds. One that falls short is projected by its variance. */
async function compare() {
  const { technique, sampler, paths, greeks, greek_tolerance, sensitivities, upper_bound, ...request } = JSON.parse($("request").value);
  const entries = [], notes = [];
  request.tolerance ??= Math.max(Math.abs(headlineOf(await run(JSON.stringify(request), () => {})).value) / 1000, 1e-9);
  const draw = (status) => show(
    ...(entries.length ? [
      html("h2", "", "95% intervals"), intervals(entries, chartWidth()),
      html("h2", "", `Compute time to a standard error of ${Number(request.tolerance.toPrecision(2))}`), times(entries, chartWidth()),
      table(entries.map((entry) => [entry.name, withError(entry.estimate), entry.about])),
    ] : []),
    ...notes, html("p", "quiet", status));

  for (const name of TECHNIQUES) {
    draw(`Running ${name}…`);
    try {
      const result = await run(JSON.stringify({ ...request, technique: name, max_seconds: RACE_SECONDS }), () => {});
      const shortfall = result.converged ? 1 : Math.max((result.price.std_error / request.tolerance) ** 2, 1);
      const { train, simulate } = result.seconds;
      const seconds = name === "sdmc" ? (train + simulate) * shortfall : train + simulate * shortfall; // its database must grow
      const about = `${name === "auto" ? `${result.technique.type}, ${result.sampler}; ` : ""}cache ${result.cache.status}`;
      entries.push({ name, estimate: result.price, seconds, projected: !result.converged, about });
    } catch (problem) {
      if (problem.errors?.[0].field === "max_seconds") notes.push(html("p", "warning", `${name} was still training after ${RACE_SECONDS} s.`));
      else if (name === "plain" || !problem.errors) throw problem; // otherwise it just does not apply
    }
  }
  draw("Times are on a log scale and include training. Pale bars are projected.");
}

async function copyAsCurl() {
  const text = $("request").value;
  const key = $("key").value ? ' -H "Authorization: Bearer $QUIETPATH_API_KEY"' : "";
  const body = text.replace(/\s*\n\s*/g, " ").replaceAll("'", "'\\''");
  const command = `curl ${new URL(routeFor(text), location.href)} -H 'Content-Type: application/json'${key} -d '${body}'`;
  const copied = await navigator.clipboard?.writeText(command).then(() => true, () => false);
  show(html("h2", "", copied ? "Copied" : "Copy this"), html("pre", "", command));
}

function showProblem(problem) {
  const faults = problem.errors?.map(({ field, message }) => html("p", "error", html("code", "", field || "request"), ` ${message}`));
  show(html("h2", "", problem.errors ? "Please check the request" : problem.title ?? "That did not work"),
    ...(faults ?? [html("p", "error", problem.detail ?? problem.message)]));
}

const action = (work) => async (event) => {
  event.preventDefault();
  const setBusy = (busy) => {
    for (const id of ["price", "compare", "curl"]) $(id).disabled = busy;
    $("cancel").hidden = !busy;
  };
  cancelled = false;
  setBusy(true);
  $("output").scrollIntoView({ block: "nearest", behavior: "smooth" });
  await work().catch(showProblem);
  setBusy(false);
};

function loadExample() {
  const indented = JSON.stringify(examples[$("example").value], null, 2);
  $("request").value = indented.replace(/\[[^\]]*\]/g, (list) => list.replace(/\s+/g, "").replaceAll(",", ", "));
}

$("example").append(...Object.keys(examples).map((name) => new Option(name)));
$("example").onchange = loadExample;
$("form").onsubmit = action(price);
$("compare").onclick = action(compare);
$("curl").onclick = action(copyAsCurl);
$("cancel").onclick = () => { cancelled = true; };
loadExample();
