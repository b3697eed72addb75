// Elements, number formats and tables. Text only ever enters the page as text nodes.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.filter((child) => child !== null));
  return node;
}

const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function formatNumber(value, digits = 4) {
  if (value === null || value === undefined || Number.isNaN(value)) return "–";
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-5)) return value.toExponential(digits - 1);
  const precision = size >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  return (value + 0).toLocaleString("en", precision);
}

const counted = (count, one, many = one + "s") => `${formatNumber(count)} ${count === 1 ? one : many}`;

function seriesLink(id, start, label = id) {
  const query = new URLSearchParams(start ? { series: id, start } : { series: id });
  return html("a", { href: "#" + query }, label);
}

const numberColumn = (title, key, digits) => ({
  title, style: "number", sortBy: (row) => row[key] ?? -Infinity, cell: (row) => formatNumber(row[key], digits),
});

const KIND_NAMES = { spike: "spike", sustained: "sustained", level_shift: "level shift", missing: "missing data" };
const ARROWS = { up: "▲ ", down: "▼ " };

function eventPeriod(event) {
  if (event.start === event.end) return event.start;
  const sameDay = event.start.length > 10 && event.end.slice(0, 11) === event.start.slice(0, 11);
  return `${event.start} to ${sameDay ? event.end.slice(11) : event.end}`;
}

const EVENT_COLUMNS = [
  {
    title: "Kind", style: "tight", sortBy: (event) => event.kind,
    cell: (event) =>
      html("span", { class: "kind " + event.kind }, (ARROWS[event.direction] ?? "") + (KIND_NAMES[event.kind] ?? event.kind)),
  },
  numberColumn("Observed", "observed"),
  numberColumn("Expected", "expected"),
  numberColumn("Score", "score", 3),
];

/** A sortable table that holds one page of its rows at a time, so that its cost does not grow with them. */
class PagedTable {
  constructor(columns, pageSize, emptyText, sortedBy = null) {
    Object.assign(this, { columns, pageSize, emptyText, node: html("div"), descending: true });
    this.sortColumn = columns.find((column) => column.title === sortedBy);
  }

  show(rows) {
    this.rows = [...rows];
    const key = this.sortColumn?.sortBy;
    const sign = this.descending ? -1 : 1;
    if (key) this.rows.sort((a, b) => sign * (key(a) < key(b) ? -1 : key(a) > key(b) ? 1 : 0));
    this.turnTo(0);
    return this.node;
  }

  sortBy(column) {
    this.descending = column === this.sortColumn ? !this.descending : !column.ascending;
    this.sortColumn = column;
    this.show(this.rows);
  }

  heading(column) {
    const label = column.sortBy ? html("button", { click: () => this.sortBy(column) }, column.title) : column.title;
    const order = column !== this.sortColumn ? "none" : this.descending ? "descending" : "ascending";
    return html("th", { class: column.style ?? "", "aria-sort": order }, label);
  }

  turnTo(first) {
    if (!this.rows.length) return this.node.replaceChildren(html("div", { class: "muted" }, this.emptyText));
    const shown = this.rows.slice(first, first + this.pageSize);
    const line = (row) => html("tr", {}, ...this.columns.map((c) => html("td", { class: c.style ?? "" }, c.cell(row))));
    const head = html("thead", {}, html("tr", {}, ...this.columns.map((column) => this.heading(column))));
    this.node.replaceChildren(html("table", {}, head, html("tbody", {}, ...shown.map(line))));
    if (shown.length < this.rows.length) this.node.append(this.pager(first, shown.length));
  }

  pager(first, count) {
    const turn = (label, to) => {
      const button = html("button", { click: () => this.turnTo(to) }, label);
      button.disabled = to < 0 || to >= this.rows.length;
      return button;
    };
    const place = `${formatNumber(first + 1)}–${formatNumber(first + count)} of ${formatNumber(this.rows.length)}`;
    return html("div", { class: "bar pager" }, html("span", { class: "muted" }, place),
      turn("Previous", first - this.pageSize), turn("Next", first + this.pageSize));
  }
}
