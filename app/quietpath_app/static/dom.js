// Elements. Strings only ever become text nodes, so nothing that a user supplies is markup.

export const byId = (id) => document.getElementById(id);

/** `shape` is a tag with any classes, such as "p.quiet". A child that is null or false is left out. */
export function html(shape, ...children) {
  const [tag, ...classes] = shape.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.classList.add(...classes);
  node.append(...present(children));
  return node;
}

export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...present(children));
  return node;
}

export const present = (parts) => parts.flat(Infinity).filter((part) => part != null && part !== false);

export const section = (name, title, ...parts) => html(`section.${name}`, html("h2", title), parts);

/** A column is its heading, or `numeric(heading)`. The first cell of a row heads it. */
export function table(columns, rows) {
  const cell = (tag, column, content) => html(column.isNumeric ? `${tag}.number` : tag, content);
  const headings = columns.map((column) => cell("th", column, column.heading ?? column));
  const cells = (row) => row.map((content, index) => cell(index ? "td" : "th", columns[index], content));
  const body = rows.map((row) => html("tr", cells(row)));
  return scrolling(html("table", html("thead", html("tr", headings)), html("tbody", body)));
}

export const numeric = (heading) => ({ heading, isNumeric: true });
export const scrolling = (content) => html("div.scrolling", content);
export const folded = (summary, ...parts) => html("details", html("summary", summary), parts);
export const progressBar = (value) => Object.assign(html("progress"), { value });
