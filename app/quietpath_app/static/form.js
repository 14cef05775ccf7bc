// The form. The JSON text is the request: the form shows it, and an edit changes only its own field there.

import { annotate, fieldRow } from "./controls.js";
import { byId, html } from "./dom.js";
import { GROUPS, namesOf } from "./fields.js";
import { formatRequest, isObject, parseExactly, setAt, valueAt, without } from "./request-text.js";

const bare = (name) => String(name).toLowerCase().replace(/[\W_]/g, "");
const keyOf = (group, written) => Object.keys(group.types ?? {}).find((key) => bare(key) === bare(written));
const fieldsOf = (group, request) => group.fields ?? typeOf(group, request)?.fields ?? [];
const nameInPart = (field) => field.path.split(".")[1];
const termsOf = (type) => (type?.fields ?? []).filter((field) => !field.isState);
const namesTakenBy = (type) => [...termsOf(type).map(nameInPart), ...(type?.keeps ?? [])];
const hasStart = (type, name) => type.fields.some((field) => nameInPart(field) === name && field.start !== undefined);

/** The request's model or contract, if it is one that the form offers. */
function typeOf(group, request) {
  return group.types?.[keyOf(group, request[group.part]?.type)];
}

export const fieldsShown = (request) => GROUPS.flatMap((group) => fieldsOf(group, request));

function startingTerms(type, request) {
  const ofFields = type.fields
    .filter((field) => field.start !== undefined)
    .map((field) => [nameInPart(field), field.start]);
  const starts = [...ofFields, ...Object.entries(type.starts ?? {})];
  return Object.fromEntries(
    starts.map(([name, start]) => [name, typeof start === "function" ? start(request) : start]),
  );
}

/** The paths in `value` for which the form has no field. */
function pathsNotShown(value, shown, prefix = "") {
  return Object.entries(value).flatMap(([name, inner]) => {
    const path = prefix + name;
    if (shown.includes(path)) return [];
    const isPartlyShown = isObject(inner) && shown.some((other) => other.startsWith(`${path}.`));
    return isPartlyShown ? pathsNotShown(inner, shown, `${path}.`) : [path];
  });
}

export class Form {
  #node;
  #onEdit;
  #request;
  #rows = new Map();
  #earlierTerms = new Map();
  #exampleSettings = [];
  #hints = html("div.wide");

  /** `onEdit` is given the new draft: the request's `text`, and the `exampleSettings` that are still in it. */
  constructor(node, onEdit) {
    this.#node = node;
    this.#onEdit = onEdit;
  }

  /** `exampleSettings` names the fields that an example set for its own contract, and that the user has not changed. */
  show({ text, exampleSettings = [] }) {
    this.#earlierTerms.clear();
    this.#exampleSettings = exampleSettings;
    try {
      this.#request = parseExactly(text);
    } catch (problem) {
      this.#node.replaceChildren(html("p.warning", `The form cannot edit this JSON. ${problem.detail}`));
      return;
    }
    this.#build();
  }

  /** `notices` holds a sentence for any part that needs one. */
  #build(notices = {}) {
    this.#rows.clear();
    const groups = GROUPS.map((group) =>
      html(
        "fieldset",
        group.types ? this.#typeRow(group) : html("legend", group.title),
        notices[group.part] && html("p.warning.wide", notices[group.part]),
        fieldsOf(group, this.#request).map((field) => this.#row(field)),
      ),
    );
    this.#node.replaceChildren(...groups, this.#hints);
    this.#refresh();
  }

  #typeRow(group) {
    const field = {
      path: `${group.part}.type`,
      label: group.title,
      isWide: true,
      choices: namesOf(group.types),
      toChoice: (type) => keyOf(group, type) ?? type,
    };
    const row = fieldRow(field, this.#request, (key) => this.#changeType(group, key));
    row.classList.add("leading");
    return row;
  }

  #row(field) {
    const row = fieldRow(field, this.#request, (value) => {
      setAt(this.#request, field.path, value);
      this.#exampleSettings = this.#exampleSettings.filter((path) => path !== field.path);
      if (field.choices) this.#rebuildAround(field.path);
      else this.#refresh();
      this.#reportEdit();
    });
    this.#rows.set(field, row);
    return row;
  }

  /** What the new type does not take is named and set aside, and comes back with the old type. */
  #changeType(group, key) {
    const { part } = group;
    const oldType = typeOf(group, this.#request);
    const newType = group.types[key];
    const terms = without(this.#request[part] ?? {}, ["type"]);
    const setAside = Object.keys(terms).filter((name) => !namesTakenBy(newType).includes(name));
    const kept = without(terms, setAside);
    const earlier = this.#earlierTerms.get(newType) ?? startingTerms(newType, this.#request);
    const leftOutOnPurpose = namesTakenBy(oldType).filter((name) => !hasStart(newType, name));
    const added = without(earlier, [...Object.keys(kept), ...leftOutOnPurpose]);
    this.#earlierTerms.set(oldType, terms);
    this.#request[part] = { type: key, ...kept, ...added };
    const dropped = part === "product" ? this.#dropExampleSettings() : [];

    const sentences = [
      setAside.length && `Taken out of the request: ${setAside.join(", ")}.`,
      setAside.length && oldType && "Switch back to restore.",
      dropped.length && `The example's settings are back at their defaults: ${dropped.join(", ")}.`,
    ];
    this.#rebuildAround(`${part}.type`, { [part]: sentences.filter(Boolean).join(" ") || null });
    this.#reportEdit();
  }

  /** Takes the example's settings out of the request, and returns their names. */
  #dropExampleSettings() {
    const names = this.#exampleSettings;
    this.#request = without(this.#request, names);
    this.#exampleSettings = [];
    return names;
  }

  #reportEdit() {
    this.#onEdit({ text: formatRequest(this.#request), exampleSettings: this.#exampleSettings });
  }

  #rebuildAround(focusedId, notices) {
    this.#build(notices);
    byId(focusedId)?.focus();
  }

  /** Updates what depends on other fields, without disturbing the box that is being typed in. */
  #refresh() {
    const request = this.#request;
    for (const [field, row] of this.#rows) {
      const isNeeded = field.when?.(request) ?? true;
      row.hidden = !isNeeded && valueAt(request, field.path) == null && !row.contains(document.activeElement);
      annotate(row, field, request);
    }
    const shown = ["product.type", "model.type", ...[...this.#rows.keys()].map((field) => field.path)];
    const others = pathsNotShown(request, shown);
    const hints = GROUPS.map((group) => typeOf(group, request)?.hint?.(request));
    if (others.length) hints.push(`Also in the JSON, and kept as it is: ${others.join(", ")}.`);
    this.#hints.replaceChildren(...hints.filter(Boolean).map((hint) => html("p.hint", hint)));
  }
}
