// The control of one field. It shows a value only if reading it back gives the same value; otherwise it is locked.

import { html } from "./dom.js";
import { isUnread } from "./notations.js";
import { isBlocked, valueAt } from "./request-text.js";

const isSame = (first, second) => JSON.stringify(first) === JSON.stringify(second);
const locked = () => Object.assign(html("input"), { disabled: true, placeholder: "Set in the JSON" });

/** Text that cannot be read goes into the request as it is, so that the service refuses it and no older value is priced. */
function readBox(notation, text) {
  if (!text.trim()) return undefined;
  const value = notation.read(text.trim());
  return value === undefined ? text : value;
}

function box({ notation, placeholder = "" }, value, onEdit) {
  const isEmpty = value === undefined || isSame(value, []);
  const text = isEmpty ? "" : notation.write(value);
  if (!isEmpty && !isSame(readBox(notation, text), value)) return locked();
  const input = html(notation.isMultiline ? "textarea" : "input");
  Object.assign(input, { value: text, placeholder, spellcheck: false, autocapitalize: "off" });
  if (notation.isMultiline) input.rows = Math.min(text.split("\n").length + 1, 8);
  input.addEventListener("input", () => onEdit(readBox(notation, input.value)));
  return input;
}

function menu(field, value, onEdit) {
  const { byDefault, placeholder, toChoice = (same) => same, fromChoice = (same) => same } = field;
  const current = value === undefined ? byDefault : toChoice(value);
  if (typeof current === "object") return locked();
  const choices = Object.entries(field.choices);
  if (placeholder || current === undefined) choices.unshift([undefined, placeholder ?? "Choose"]);
  if (!choices.some(([choice]) => choice === current)) choices.push([current, `${current} (from the JSON)`]);
  const options = choices.map(([choice, name]) => new Option(name, choice ?? "", false, choice === current));
  const select = html("select", options);
  select.addEventListener("change", () => {
    const [choice] = choices[select.selectedIndex];
    onEdit(choice === byDefault ? undefined : fromChoice(choice));
  });
  return select;
}

/** Entries of the list that have no tick of their own get one, so that they are kept. */
function tickBoxes(field, value = [], onEdit) {
  if (!Array.isArray(value) || value.some((name) => typeof name !== "string")) return locked();
  const names = [...new Set([...field.ticks, ...value])];
  const boxes = names.map((name) =>
    Object.assign(html("input"), { type: "checkbox", value: name, checked: value.includes(name) }),
  );
  const group = html(
    "div.ticks",
    boxes.map((tick) => html("label", tick, tick.value)),
  );
  group.setAttribute("role", "group");
  group.setAttribute("aria-label", field.label);
  group.addEventListener("change", () => {
    const ticked = boxes.filter((tick) => tick.checked).map((tick) => tick.value);
    onEdit(ticked.length ? ticked : undefined);
  });
  return group;
}

function builderFor(field) {
  if (field.choices) return menu;
  return field.ticks ? tickBoxes : box;
}

/** A labelled control, whose id is the field's path. `onEdit` hears of each new value. */
export function fieldRow(field, request, onEdit) {
  const value = valueAt(request, field.path) ?? undefined;
  const control = isBlocked(request, field.path) ? locked() : builderFor(field)(field, value, onEdit);
  control.id = field.path;
  const label = html("label", field.label, field.unit ? html("span.unit", ` ${field.unit}`) : null);
  label.htmlFor = control.id;
  return html(field.isWide ? "div.field.wide" : "div.field", label, control, html("small.remark"));
}

/** Writes the remark under a row's control: advice on text that cannot be read, or else what the value means. */
export function annotate(row, field, request) {
  const [, control, remark] = row.children;
  if (control.disabled) return;
  const { notation } = field;
  if (!notation) {
    remark.textContent = field.explain?.(control.value) ?? "";
    return;
  }
  const text = control.value.trim();
  const isInvalid = isUnread(notation, text);
  control.setAttribute("aria-invalid", isInvalid);
  remark.textContent = isInvalid ? notation.advise(text, request) : notation.explain?.(readBox(notation, text)) || "";
}
