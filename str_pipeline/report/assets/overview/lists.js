// Lists that hold one page of their rows at a time, so that their cost does not grow with them, and the
// search.

const naturalOrder = new Intl.Collator("en", { numeric: true }).compare;
// Unicode does not take these apart into a letter and an accent.
const PLAIN_LETTERS = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ð: "d", þ: "th", ı: "i", ς: "σ" };

function folded(text) {
  const bare = text
    .normalize("NFKD")
    .replace(/[\p{M}\p{Cf}]/gu, "")
    .toLowerCase();
  return bare.replace(/[ßæœøłđðþıς]/g, (letter) => PLAIN_LETTERS[letter]);
}

/** A test of a folded name: it must hold each word of the search. */
function searchFor(text) {
  const words = folded(text).split(/\s+/).filter(Boolean);
  return (name) => words.every((word) => name.includes(word));
}

/** Only `body` is ever redrawn. The buttons stay, and are never disabled outright, so they keep the focus. */
class PagedList {
  constructor(body, item, pageSize, emptyText, frame = body) {
    Object.assign(this, { body, item, pageSize, frame, rows: [], first: 0 });
    this.place = html("span", { class: "muted small", "aria-live": "polite" });
    this.buttons = [
      ["Previous", -pageSize],
      ["Next", pageSize],
    ].map(([label, by]) => html("button", { click: () => this.turnBy(by) }, label));
    this.pager = html("div", { class: "bar pager" }, this.place, this.buttons);
    this.empty = html("p", { class: "muted" }, emptyText);
    this.node = html("div", {}, frame, this.empty, this.pager);
  }

  show(rows) {
    this.rows = rows;
    this.turnTo(0);
    return this.node;
  }

  turnBy(count) {
    if (this.first + count < 0 || this.first + count >= this.rows.length) return;
    this.turnTo(this.first + count);
    if (this.node.getBoundingClientRect().top < 0) this.node.scrollIntoView();
  }

  turnTo(row) {
    const first = (this.first = row - (row % this.pageSize));
    const count = this.rows.length;
    const shown = this.rows.slice(first, first + this.pageSize);
    this.body.replaceChildren(...shown.map(this.item));
    this.frame.hidden = !count;
    this.empty.hidden = count > 0;
    this.pager.hidden = count <= this.pageSize;
    const [from, to, all] = [first + 1, first + shown.length, count].map(formatCount);
    this.place.textContent = `${from}–${to} of ${all}`;
    this.buttons[0].setAttribute("aria-disabled", first === 0);
    this.buttons[1].setAttribute("aria-disabled", first + shown.length >= count);
  }
}

/**
 * A column has a `title` and a `cell`, and can be sorted if it has a number to `sortBy`: first downwards,
 * unless it is `ascending`. On a phone its `label` stands before the value. A table with a `name`
 * keeps its order in the address.
 */
class PagedTable extends PagedList {
  constructor(columns, pageSize, emptyText, { name = null, sortedBy = null, isCurrent = () => false } = {}) {
    const cell = (row) => (column) =>
      html("td", { class: column.style, "data-label": column.label }, column.cell(row));
    const line = (row) => html("tr", { "aria-current": isCurrent(row) && "true" }, columns.map(cell(row)));
    const body = html("tbody");
    const head = html("tr");
    super(body, line, pageSize, emptyText, html("table", {}, html("thead", {}, head), body));
    this.headings = new Map(
      columns.map((column) => [
        column,
        html(
          "th",
          { scope: "col", class: column.style },
          column.sortBy ? html("button", { click: () => this.sortBy(column) }, column.title) : column.title,
        ),
      ]),
    );
    head.append(...this.headings.values());
    const [title, order] =
      addressQuery()
        .get((this.orderKey = name && `sort-${name}`))
        ?.split(":") ?? [];
    const asked = columns.find((column) => column.sortBy && column.title === title);
    this.sortColumn = asked ?? columns.find((column) => column.title === sortedBy);
    this.descending = asked ? order === "down" : !this.sortColumn?.ascending;
  }

  show(rows) {
    this.given = rows;
    const order = this.descending ? "descending" : "ascending";
    const sign = this.descending ? -1 : 1;
    for (const [column, node] of this.headings) {
      node.setAttribute("aria-sort", column === this.sortColumn ? order : "none");
    }
    if (!this.sortColumn) return super.show(rows);
    const keyed = rows.map((row) => [this.sortColumn.sortBy(row) ?? -Infinity, row]);
    return super.show(keyed.sort(([a], [b]) => (a === b ? 0 : a < b ? -sign : sign)).map(([, row]) => row));
  }

  sortBy(column) {
    this.descending = column === this.sortColumn ? !this.descending : !column.ascending;
    this.sortColumn = column;
    if (this.orderKey)
      amendAddress({ [this.orderKey]: `${column.title}:${this.descending ? "down" : "up"}` });
    this.show(this.given);
  }
}
