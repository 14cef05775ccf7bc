// A contract whose terms depend on today's spots, rewritten so that it stays the same contract at other spots.

import { asList, isNote } from "./request-text.js";

// Whether a barrier is watched today depends on the calendar, so the service's own verdict is taken.
const HIT_TODAY = /spot is at or beyond the barrier/i;

const hasBarrier = (product) => (product.barrier ?? product.lower ?? product.upper) != null;

function performance(product, spots) {
  const levels = asList(product.initial);
  const each = spots.map((spot, asset) => spot / (levels[asset] ?? levels[0]));
  if (/sum/i.test(product.combine)) return each.reduce((sum, one) => sum + one) / each.length;
  return /max|best/i.test(product.combine) ? Math.max(...each) : Math.min(...each);
}

/**
 * Away from its initial levels a note looks like a running one, whose state the service asks for.
 * Today's price was given without any state that is missing here, so the note has none to carry.
 */
function heldNote(note, spot) {
  const product = {
    ...note,
    initial: note.initial ?? spot,
    missed_coupons: note.missed_coupons ?? 0,
    breached: note.breached ?? false,
  };
  const isLost =
    /continuous/i.test(product.protection_monitoring) && performance(product, asList(spot)) < product.protection;
  if (!isLost) return { product, remark: "The note's initial levels stay put." };
  return {
    product: { ...product, breached: true },
    remark: "The note's initial levels stay put, and its protection stays lost.",
  };
}

function heldBarrier(product, warnings) {
  const breached = product.breached === true || warnings.some((warning) => HIT_TODAY.test(warning));
  const remark = breached
    ? "The barrier has been hit and stays hit, with anything due at the hit already paid."
    : "The barrier has not been hit, so a spot beyond it counts when it is next watched.";
  return { product: { ...product, breached }, remark };
}

/** The `product`, and a `remark` that says what was held. `warnings` are those of today's price. */
export function heldTerms({ product, model }, warnings) {
  if (isNote(product)) return heldNote(product, model.spot);
  if (hasBarrier(product)) return heldBarrier(product, warnings);
  const setsLevelToday = /cliquet|forward.?start|lookback/i.test(product.type);
  return { product, remark: setsLevelToday ? "A level that is being set today moves with the spot." : "" };
}
