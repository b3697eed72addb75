// A chart that plotly draws.

const MARGIN = { r: 10, t: 6, b: 38 };
const LEAST_LEFT_MARGIN = 50;
const LETTER_WIDTH = 7;
const MOST_SPANS = 150;
const MOST_ARROWS = 200;
const IN_CORNER = {
  xref: "paper",
  yref: "paper",
  x: 1,
  y: 1,
  xanchor: "right",
  yanchor: "top",
  showarrow: false,
};
const PLOT_SETTINGS = {
  displayModeBar: false,
  doubleClick: false,
  showTips: false,
  showAxisDragHandles: false,
};

const liveCharts = new Set();
const chartsToDraw = new Set();
let isDrawing = false;

/** One chart at a time, those on the screen first, so that a zoom answers at once. */
async function drawWaitingCharts() {
  if (isDrawing) return;
  isDrawing = true;
  try {
    await loadScript(overview.library);
    while (chartsToDraw.size) {
      const chart = [...chartsToDraw].find((one) => one.isOnScreen) ?? [...chartsToDraw][0];
      chartsToDraw.delete(chart);
      if (chart.node.isConnected) await chart.draw();
      await new Promise((resolve) => setTimeout(resolve));
    }
  } catch (error) {
    if (window.Plotly) throw error;
    for (const chart of chartsToDraw) {
      chart.node.removeAttribute("aria-busy");
      refill(chart.remark, "The chart cannot be drawn. ", error.message, " ", reloadButton());
    }
  } finally {
    isDrawing = false;
  }
}

function discardCharts(charts = liveCharts) {
  for (const chart of [...charts]) {
    window.Plotly?.purge(chart.plot);
    liveCharts.delete(chart);
    chartsToDraw.delete(chart);
  }
}

addEventListener("resize", () =>
  liveCharts.forEach((chart) => chart.drawnWidth !== chart.frame.clientWidth && chart.redraw()),
);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () =>
  liveCharts.forEach((chart) => chart.redraw()),
);

class Chart {
  /**
   * `axis` tells whether x is a `calendar` time, and may have plotly's `ticks`, a way to `name` an x, and one
   * to label the view in its `corner`. `extras` are more lines for the read-out, and `spans` gives the
   * stretches to shade.
   */
  constructor({
    title,
    showsTitle = true,
    height,
    layers,
    zoom,
    axis,
    canZoom = true,
    extras = [],
    spans = () => [],
  }) {
    Object.assign(this, { height, layers, zoom, axis, canZoom, spans, left: LEAST_LEFT_MARGIN });
    this.plot = html("div", { class: "plot", "aria-hidden": "true" });
    this.readout = new Readout(this, extras);
    const label = `${title}. The arrow keys read its values${canZoom ? ", and plus and minus zoom" : ""}.`;
    this.frame = html(
      "div",
      { class: "frame", style: `height:${height}px`, tabindex: 0, role: "application", "aria-label": label },
      this.plot,
      this.readout.line,
    );
    this.remark = html("div", { class: "caution small" });
    this.node = html(
      "div",
      { class: "chart" },
      showsTitle && html("h3", {}, title),
      this.frame,
      this.readout.node,
      this.remark,
    );
    zoom.charts.push(this);
    liveCharts.add(this);
    followPointers(this);
    followKeys(this);
    this.readout.update();
    this.redraw();
  }

  get isOnScreen() {
    const { top, bottom } = this.frame.getBoundingClientRect();
    return bottom > 0 && top < innerHeight;
  }

  get pixels() {
    return Math.max(this.frame.clientWidth - this.left - MARGIN.r, 50);
  }

  shareAt(clientX) {
    return Math.max(
      0,
      Math.min((clientX - this.frame.getBoundingClientRect().left - this.left) / this.pixels, 1),
    );
  }

  redraw() {
    this.node.setAttribute("aria-busy", "true");
    chartsToDraw.add(this);
    drawWaitingCharts();
  }

  async draw() {
    const { view } = this.zoom;
    const range = valueRange(this.layers, view);
    const toAxis = this.axis.calendar ? isoStamp : (x) => x;
    const hasExponent = needsExponent(range);
    this.left = Math.max(LEAST_LEFT_MARGIN, LETTER_WIDTH * lettersInTicks(range));
    this.drawnWidth = this.frame.clientWidth;
    const beyond = pointsBeyond(this.layers, view, range);
    const isNew = !this.plot.on;
    const traces = this.layers.map((layer) => traceOf(layer, view, range, this.pixels, toAxis));
    if (beyond.length) traces.push(arrowsAtEdge(beyond.slice(0, MOST_ARROWS), range, toAxis));
    await Plotly.react(this.plot, traces, this.layout(range, toAxis, hasExponent ? "e" : "B"), PLOT_SETTINGS);
    if (isNew) this.followDrags();
    this.remark.textContent = this.describeBeyond(beyond);
    this.readout.update();
    if (!chartsToDraw.has(this)) this.node.removeAttribute("aria-busy");
  }

  layout(range, toAxis, exponentformat) {
    const { view, step, width } = this.zoom;
    const grid = { gridcolor: colourOf("rule"), zeroline: false, automargin: false };
    const margin = Math.max(step / 2, width / this.pixels);
    const shapes = this.spans()
      .filter(({ from, to }) => to >= view[0] && from <= view[1])
      .slice(0, MOST_SPANS)
      .map(({ from, to, style, isChosen }) => ({
        type: "rect",
        yref: "paper",
        y0: 0,
        y1: 1,
        x0: toAxis(from - margin),
        x1: toAxis(to + margin),
        layer: "below",
        name: isChosen ? "chosen" : "event",
        fillcolor: colourOf(style, isChosen ? 0.2 : 0.1),
        line: { color: colourOf(style), width: isChosen ? 1.5 : 0 },
      }));
    return {
      width: this.drawnWidth,
      height: this.height,
      margin: { ...MARGIN, l: this.left },
      shapes,
      annotations: this.axis.corner ? [{ ...IN_CORNER, text: this.axis.corner(view) }] : [],
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      font: { family: "system-ui, sans-serif", size: 11, color: colourOf("muted") },
      showlegend: false,
      hovermode: false,
      dragmode: this.canZoom && "zoom",
      xaxis: {
        ...grid,
        type: this.axis.calendar ? "date" : "linear",
        range: view.map(toAxis),
        fixedrange: !this.canZoom,
        tickangle: 0,
        nticks: Math.max(5, Math.round(this.pixels / 70)),
        exponentformat: "none",
        ...this.axis.ticks,
      },
      yaxis: {
        ...grid,
        type: "linear",
        range,
        fixedrange: true,
        exponentformat,
        separatethousands: true,
        nticks: Math.max(5, Math.round(this.height / 45)),
      },
    };
  }

  followDrags() {
    const fromAxis = (x) =>
      this.axis.calendar ? Date.parse(x.replace(" ", "T") + (x.includes(" ") ? "Z" : "T00:00Z")) : x;
    this.plot.on("plotly_relayout", (change) => {
      if ("xaxis.range[0]" in change) {
        this.zoom.change([change["xaxis.range[0]"], change["xaxis.range[1]"]].map(fromAxis));
      }
    });
    this.plot.on("plotly_doubleclick", () => this.canZoom && this.zoom.change(this.zoom.whole));
  }

  describeBeyond(points) {
    if (!points.length) return "";
    const [, furthest, layer] = points.reduce((a, b) => (Math.abs(b[1]) > Math.abs(a[1]) ? b : a));
    const value = formatValue(layer, furthest);
    if (points.length === 1) return `One value is off the chart, at the arrow: ${value}.`;
    return `${formatCount(points.length)} values are off the chart, at the arrows, as far as ${value}.`;
  }
}
