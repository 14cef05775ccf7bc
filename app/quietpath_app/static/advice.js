// The service's messages, for a reader who may answer them in the form. The service knows only the JSON and its units.

import { fieldsShown } from "./form.js";
import { isUnread } from "./notations.js";
import { valueAt } from "./request-text.js";

const UNITS = "These figures are the JSON's decimals. The form's box is in percent, where 0.2 is written 20%.";

/** Adds a word on units to a message that has figures, if `subject` names a box that is in percent. */
function withUnits(message, subject, request) {
  const percentBoxes = fieldsShown(request).filter(({ notation }) => notation?.isPercent);
  const namesPercentBox = percentBoxes.some(({ path }) => subject.includes(path));
  if (!namesPercentBox || !/\d/.test(message)) return message;
  return `${message.replace(/\.$/, "")}. ${UNITS}`;
}

export const rewordWarning = (warning, request) => withUnits(warning, warning, request);

/** Text that a box could not read gets the box's own advice, since only the box knows what the text may have meant. */
export function rewordFault({ field, message }, request) {
  const box = fieldsShown(request).find(({ path, notation }) => notation && path === field);
  const text = box && valueAt(request, box.path);
  if (typeof text === "string" && isUnread(box.notation, text))
    return { field, message: `In the form's box "${box.label}": ${box.notation.advise(text.trim(), request)}` };
  return { field, message: withUnits(message, field, request) };
}
