// The cursor of a chart, and the line of text below it that gives the values there. That line is also its
// legend.

class Readout {
  /** `extras` are layers that are not drawn. The cursor starts in the table of the last layer. */
  constructor(chart, extras) {
    this.chart = chart;
    this.layers = [...chart.layers].reverse().concat(extras);
    this.layers.sort((a, b) => (a.shape === "dots") - (b.shape === "dots"));
    this.tables = [...new Set(this.layers.map((layer) => layer.table))];
    this.line = html("div", { class: "cursor", hidden: "" });
    this.node = html("div", { class: "readout", "aria-live": "polite", "aria-atomic": "true" });
  }

  /** Charts that zoom together share it. Rows at one `x` are told apart by `repeat`. */
  get cursor() {
    return this.chart.zoom.cursor;
  }

  /** Moves to the row nearest to `x`, which may be infinite. */
  readAt(x) {
    const [first, last] = extentOf(this.tables.flatMap((table) => [table.x[0], table.x.at(-1)]));
    const at = Math.max(first, Math.min(x, last));
    const near = this.tables.flatMap((table) => {
      const row = firstAtOrAfter(table.x, at);
      return [table.x[row], table.x[row - 1]].filter(Number.isFinite);
    });
    this.moveTo(
      near.reduce((best, one) => (Math.abs(one - at) < Math.abs(best - at) ? one : best)),
      0,
    );
  }

  /** Steps through the rows. The first step only shows the cursor, on the newest row in view. */
  readOn(direction, count) {
    if (!this.cursor) {
      const [table] = this.tables;
      const { view } = this.chart.zoom;
      return this.readAt(Math.max(table.x[rowsInView(table, view)[1] - 1] ?? view[0], view[0]));
    }
    let { x, repeat } = this.cursor;
    for (let step = 0; step < count; step++) {
      const spans = this.tables.map((table) => rowsInView(table, [x, x]));
      const next = spans
        .map(([first, end], i) => this.tables[i].x[direction > 0 ? end : first - 1])
        .filter(Number.isFinite);
      if (repeat + direction >= 0 && repeat + direction < this.rowsAt(x)) {
        repeat += direction;
      } else if (next.length) {
        x = direction > 0 ? Math.min(...next) : Math.max(...next);
        repeat = direction > 0 ? 0 : this.rowsAt(x) - 1;
      }
    }
    this.moveTo(x, repeat);
  }

  rowsAt(x) {
    return Math.max(
      ...this.tables.map((table) => rowsInView(table, [x, x])).map(([first, end]) => end - first),
    );
  }

  moveTo(x, repeat) {
    if (this.cursor?.x !== x || this.cursor.repeat !== repeat) this.show({ x, repeat });
  }

  rest() {
    this.show(null);
  }

  /** Only the chart in hand speaks to a screen reader. */
  show(cursor) {
    this.chart.zoom.cursor = cursor;
    for (const { readout } of this.chart.zoom.charts) {
      readout.node.setAttribute("aria-live", readout === this ? "polite" : "off");
      readout.update();
    }
  }

  rowIn(table) {
    if (!this.cursor) return null;
    const row = firstAtOrAfter(table.x, this.cursor.x) + this.cursor.repeat;
    return table.x[row] === this.cursor.x ? row : null;
  }

  describe(layer) {
    const row = this.rowIn(layer.table);
    const key =
      layer.shape &&
      html("span", {
        class: `key ${layer.shape} ${layer.style}`,
        style: layer.opacity && `opacity:${layer.opacity}`,
      });
    if (row === null) return key && html("span", { class: this.cursor && "muted" }, key, layer.label);
    const value = layer.values[row];
    if (layer.shape === "dots") {
      return !Number.isNaN(value) && html("b", { class: layer.style }, key, layer.label);
    }
    const text = layer.upper
      ? formatRange(value, layer.upper[row], layer.table.noise)
      : formatValue(layer, value);
    return html("span", {}, key, layer.label + " ", html("b", {}, text));
  }

  update() {
    const { axis, zoom, left, pixels } = this.chart;
    const table = this.tables.find((one) => this.rowIn(one) !== null);
    const when = table && html("b", { class: "when" }, axis.name(table, this.rowIn(table)));
    refill(
      this.node,
      when,
      this.layers.map((layer) => this.describe(layer)),
    );
    this.line.hidden = !table || !zoom.holds(this.cursor.x);
    if (table) this.line.style.left = `${left + ((this.cursor.x - zoom.view[0]) / zoom.width) * pixels}px`;
  }
}
