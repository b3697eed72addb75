// Past forecasts beside what happened.

function accuracyOf(table) {
  const [y, forecast, low, high, levels] = ["y", "forecast", "forecast_lower", "forecast_upper", "level"].map(
    (name) => table.columns.get(name),
  );
  const mean = (of) => y.reduce((sum, _, row) => sum + of(row), 0) / y.length;
  return {
    table,
    count: y.length,
    level: [...new Set(levels)].sort().join("% or "),
    error: mean((row) => Math.abs(forecast[row] - y[row])),
    bias: mean((row) => forecast[row] - y[row]),
    held: mean((row) => y[row] >= low[row] && y[row] <= high[row]),
  };
}

function pastForecastsPanel({ past, history, logsForecasts }, clock) {
  const title = "Past forecasts";
  if (!logsForecasts) return null;
  if (!past) {
    return panel(
      "past-forecasts",
      title,
      aside("None has come due yet. Later runs compare them here with what happened."),
    );
  }
  const horizons = past.columns.get("horizon");
  const place = html("div");
  const ahead = (steps) => `${counted(steps, "step")} ahead`;
  const rows = [...new Set(horizons)]
    .sort((a, b) => a - b)
    .map((horizon) => ({ horizon, ...accuracyOf(rowsOf(past, (row) => horizons[row] === horizon)) }));
  let chart = null;
  const show = ({ table, level }) => {
    discardCharts(chart ? [chart] : []);
    // Runs may be rarer than rows. Then the forecasts are lone points, among all the values that the page
    // has.
    const [first, last] = [table.x[0] - 3 * history.step, table.x.at(-1) + 3 * history.step];
    const values =
      history.x[0] <= table.x[0]
        ? rowsOf(history, (row) => history.x[row] >= first && history.x[row] <= last)
        : table;
    table.breaks = table.breaks.map((_, row) => table.x[row] - table.x[row - 1] > history.longestStep);
    const layers = [
      ...bandLayers(table, "forecast", "forecast", "interval", level),
      lineLayer(table, "forecast", "forecast", "forecast"),
      observedLayer(values),
    ];
    chart = new Chart({
      title,
      showsTitle: false,
      height: 220,
      layers,
      zoom: new Zoom([values, table]),
      axis: timeAxis(clock),
      canZoom: false,
    });
    place.replaceChildren(chart.node);
  };
  show(rows[0]);
  const figure = (name, cell) => ({ title: name, label: name.toLowerCase(), style: "number tight", cell });
  const accuracy = new PagedTable(
    [
      { title: "Horizon", style: "name", cell: (row) => ahead(row.horizon) },
      figure("Forecasts", (row) => formatCount(row.count)),
      figure("Mean error", (row) => formatNumber(row.error, 3)),
      figure("Bias", (row) => formatNumber(row.bias, 3)),
      figure("Within the interval", (row) => `${Math.round(100 * row.held)}% (aim: ${row.level}%)`),
    ],
    4,
    "",
  );
  const choice = html(
    "select",
    { change: () => show(rows[choice.selectedIndex]) },
    rows.map((row) => html("option", {}, ahead(row.horizon))),
  );
  return panel(
    "past-forecasts",
    title,
    html("label", { class: "bar" }, "What was forecast", choice),
    place,
    accuracy.show(rows),
    aside("Errors are in the data's units. The bias is the forecast less the value."),
  );
}
