// The page of one series: its chart and its events, with the other parts around them.

const PIXELS_FOR_A_ROW_AROUND_EVENT = 12;
const MOUSE_AND_KEYS =
  "Point for values, and drag to zoom. Keys: ← → read, + − zoom, Page Up and Down move, 0 shows all.";

function forecastLayers(forecast, level) {
  const label = level || !forecast.columns.has("forecast_lower") ? "interval" : "interval (level not given)";
  return [
    ...bandLayers(forecast, "forecast", "forecast", label, level),
    forecast.columns.has("forecast_mean") && lineLayer(forecast, "forecast_mean", "caution", "mean"),
    lineLayer(forecast, "forecast", "forecast", "forecast"),
  ];
}

function historyLayers({ history, forecast, levels }) {
  const flags = history.columns.get("is_anomaly");
  const baseline = history.columns.has("expected") ? "expected" : "fitted";
  const values = flags && history.columns.get("y").map((value, row) => (flags[row] > 0.5 ? value : NaN));
  return [
    ...(forecast ? forecastLayers(forecast, levels.forecast) : []),
    ...bandLayers(history, baseline, "model", "normal range"),
    lineLayer(history, baseline, "model", baseline),
    observedLayer(history),
    flags?.includes(1) && { shape: "dots", table: history, values, style: "alarm", label: "flagged" },
  ].filter(Boolean);
}

class SeriesPage {
  constructor(main, series, page) {
    Object.assign(this, { series, page, chosen: null, spotlight: html("div", { id: "spotlight" }) });
    const { clock } = series;
    const { history } = page;
    this.zoom = new Zoom([history, page.components, page.forecast], () => this.noteZoom());
    const spans = () =>
      [this.chosen ?? [], page.events.filter((event) => event !== this.chosen)].flat().map((event) => ({
        from: event.from,
        to: event.to,
        style: event.kind === "missing" ? "muted" : "alarm",
        isChosen: event === this.chosen,
      }));
    const score = history.columns.get("score");
    const layers = historyLayers(page);
    this.chart = new Chart({
      title: "The series",
      showsTitle: false,
      height: innerWidth < 760 ? 230 : 320,
      layers,
      zoom: this.zoom,
      axis: timeAxis(clock),
      spans,
      extras: score ? [{ table: history, values: score, label: "score", format: formatScore }] : [],
    });
    refill(
      main,
      seriesHead(series),
      this.spotlight,
      this.chartPanel(),
      partsPanel(series),
      this.eventsPanel(),
      page.warnings.length > 0 &&
        panel(
          "warnings",
          "Warnings",
          page.warnings.map((text) => html("p", { class: "caution" }, text)),
        ),
      shocksPanel(page, clock, (shock) => this.zoomTo(shock)),
      outlinePanel(page, clock),
      pastForecastsPanel(page, clock),
      shapesPanel(page, clock),
      curvesPanel(page),
      componentsPanel(page, this.zoom, clock, spans),
      diagnosticsPanel(page),
    );
  }

  discard() {
    discardCharts();
  }

  chartPanel() {
    const { history } = this.page;
    const { clock, rows } = this.series;
    const extent = `${counted(history.x.length, "row")}, from ${formatTime(history.stamps[0], clock)}`;
    return html(
      "section",
      { id: "history", class: "panel" },
      this.chart.node,
      zoomControls(this.zoom, clock, history.x.at(-1)),
      history.x.length < rows && aside(`The charts have ${extent}. The tables have them all.`),
      html("p", { class: "muted small for-touch" }, "Tap for values. Pinch to zoom."),
      html("p", { class: "muted small for-mouse" }, MOUSE_AND_KEYS),
    );
  }

  eventsPanel() {
    const { series, page } = this;
    if (!series.checked) return panel("series-events", "Events", html("p", {}, "Not checked for anomalies."));
    const when = {
      title: "When",
      style: "name",
      sortBy: (event) => event.to,
      // A link to the address that is already shown changes nothing, so it is followed by hand.
      cell: (event) =>
        fill(seriesLink(series.id, event.start, formatPeriod(event, series.clock)), {
          click: ({ target }) => target.hash === location.hash && this.goTo(addressQuery()).focus(),
        }),
    };
    const why = { title: "Why it was flagged", style: "muted wide-only", cell: reasonFor };
    this.table = new PagedTable(
      [when, ...eventColumns((event) => newsAbout(series, event)), why],
      8,
      "No events.",
      { name: "own-events", sortedBy: "When", isCurrent: (event) => event === this.chosen },
    );
    return panel(
      "series-events",
      "Events",
      describeListing(page.events.length, page.eventCount),
      this.table.show(page.events),
      page.events.length > 0 && aside(SCORE_MEANING),
    );
  }

  /** Shows the event and the zoom that an address names, or else the open events. Returns what to focus. */
  goTo(query) {
    const { series, page, zoom } = this;
    const { history } = page;
    const start = query.get("start");
    const open = page.events.filter((event) => newsAbout(series, event)?.state === "open");
    const chosen = (start ? findEvent(start, series, page.events, history.step) : open[0]) ?? null;
    this.chosen = chosen;
    const isDrawn = (x) => x >= zoom.whole[0] && x <= zoom.whole[1];
    const asked = ["from", "to"].map((name) => parseTime(query.get(name), series.clock));
    const hasZoom = query.has("from") || query.has("to");
    const isZoomDrawn = asked[0] < asked[1] && asked[1] > zoom.whole[0] && asked[0] < zoom.whole[1];
    const cards = [...new Set([chosen ?? [], open].flat())].map((event) => eventDetails(event, series, page));
    if (chosen) cards[0].id = "chosen-event";
    const news = chosen && (chosen.state ? chosen : newsAbout(series, chosen));
    const notices = [
      chosen && !isDrawn(chosen.to) && "This event is older than the rows that the charts have.",
      hasZoom &&
        !isZoomDrawn &&
        "The link zooms to a time that the charts do not have, so that was left out.",
    ];
    refill(
      this.spotlight,
      start && linkNotice(start, chosen, series, page),
      notices.filter(Boolean).map((text) => notice(text)),
      news?.incident && incidentDetails(news),
      cards,
    );

    const time = parseTime(start, series.clock);
    const place = chosen ?? { from: time, to: time };
    zoom.show(isZoomDrawn ? asked : isDrawn(place.to) ? this.viewAround(place) : zoom.whole);
    if (chosen && isDrawn(chosen.to)) this.chart.readout.readAt(placeOfPeak(chosen, history));
    if (this.table) this.markChosenRow();
    return start && chosen && !news?.incident ? cards[0] : document.querySelector("#series h1");
  }

  /** The rows are redrawn only if they must be, since Back returns the focus to a link among them. */
  markChosenRow() {
    const { table } = this;
    const row = table.rows.indexOf(this.chosen);
    if (row >= 0 && (row < table.first || row >= table.first + table.pageSize)) table.turnTo(row);
    [...table.body.rows].forEach((line, i) => line.setAttribute("aria-current", table.first + i === row));
  }

  zoomTo(stretch) {
    this.zoom.change(this.viewAround(stretch));
    this.chart.frame.focus();
  }

  viewAround({ from, to }) {
    const { x, step } = this.page.history;
    const rows = Math.min(
      Math.max(this.chart.pixels / PIXELS_FOR_A_ROW_AROUND_EVENT, 36),
      Math.max(x.length / 4, 12),
    );
    const room = Math.max(rows * step, to - from);
    return [from - room, Math.min(to + room / 2, this.zoom.whole[1])];
  }

  noteZoom() {
    const { zoom } = this;
    const { clock } = this.series;
    const unit = zoom.step >= MINUTE ? MINUTE : 1;
    const isPlain = zoom.view === zoom.whole && !this.chosen && !addressQuery().has("start");
    const [from, to] = zoom.view.map((x, end) =>
      isPlain ? "" : formatTime(clock.calendar ? (end ? Math.ceil : Math.floor)(x / unit) * unit : x, clock),
    );
    amendAddress({ from, to });
  }
}
