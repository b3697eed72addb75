// The stretch of an axis that some charts show together, and the buttons that change it.

const ZOOM_FACTOR = 2;
const SPANS = [
  ["Day", DAY],
  ["Week", 7 * DAY],
  ["Month", 31 * DAY],
  ["Year", YEAR],
];

class Zoom {
  /** `onChange` hears of each change that the reader makes. */
  constructor(tables, onChange = () => {}) {
    const filled = tables.filter((table) => table?.x.length);
    this.step = filled[0].step;
    const [from, to] = extentOf(filled.flatMap(({ x }) => [x[0], x.at(-1)]));
    const pad = Math.max(this.step / 2, (to - from) / 200);
    Object.assign(this, { whole: [from - pad, to + pad], onChange, charts: [], cursor: null });
    this.view = this.whole;
  }

  get width() {
    return this.view[1] - this.view[0];
  }

  holds(x) {
    return x >= this.view[0] && x <= this.view[1];
  }

  /** It keeps its width where it can, and stays within the data. */
  show([from, to]) {
    const [start, end] = this.whole;
    const width = Math.max(to - from, 2 * this.step);
    const first = Math.max(start, Math.min((from + to - width) / 2, end - width));
    this.view = width >= (end - start) * (1 - 1e-9) ? this.whole : [first, first + width];
    if (!this.holds(this.cursor?.x)) this.cursor = null;
    for (const chart of this.charts) chart.redraw();
  }

  change(view) {
    this.show(view);
    this.onChange();
  }

  /** The row that is being read stays where it is. */
  scaleBy(factor) {
    const around = this.cursor?.x ?? (this.view[0] + this.view[1]) / 2;
    this.change(this.view.map((x) => around + (x - around) * factor));
  }

  moveBy(widths) {
    const distance = widths * this.width;
    this.change(this.view.map((x) => x + distance));
  }
}

/** Zooming keeps to the row that is being read. Without one, a span ends with the newest row in view. */
function zoomControls(zoom, clock, dataEnd) {
  const button = (text, label, click) => html("button", { "aria-label": label, title: label, click }, text);
  const showSpan = (length) => {
    const end = Math.min(
      zoom.cursor ? zoom.cursor.x + length / 2 : zoom.view[1],
      Math.max(dataEnd + length / 5, zoom.cursor?.x ?? -Infinity),
    );
    zoom.change([end - length, end]);
  };
  const spans = SPANS.filter(
    ([, length]) => clock.calendar && length >= 6 * zoom.step && length < zoom.whole[1] - zoom.whole[0],
  );
  const goToDay = ({ target }) => {
    const day = parseTime(target.value, clock);
    const width = Math.min(zoom.width, Math.max(7 * DAY, 40 * zoom.step));
    if (day >= zoom.whole[0] - DAY && day <= zoom.whole[1]) zoom.change([day, day + width]);
  };
  const [min, max] = clock.calendar ? zoom.whole.map((x) => isoStamp(x).slice(0, 10)) : [];
  return html(
    "div",
    { class: "bar controls" },
    html(
      "div",
      { class: "bar" },
      spans.map(([name, length]) => button(name, null, () => showSpan(length))),
      button("All", null, () => zoom.change(zoom.whole)),
    ),
    html(
      "div",
      { class: "bar" },
      button("‹", "Earlier", () => zoom.moveBy(-0.5)),
      button("−", "Zoom out", () => zoom.scaleBy(ZOOM_FACTOR)),
      button("+", "Zoom in", () => zoom.scaleBy(1 / ZOOM_FACTOR)),
      button("›", "Later", () => zoom.moveBy(0.5)),
      clock.calendar &&
        html("input", {
          type: "date",
          min,
          max,
          "aria-label": "Go to a date",
          title: "Go to a date",
          change: goToDay,
        }),
    ),
  );
}
