// The page of one series: loading its data, and laying out its charts, events and model.

const ABSENT_CODE = 65535;
const bundles = new Map();
const awaitedBundles = new Map();

function receiveBundle(number, pages) {
  awaitedBundles.get(number)(pages);
}

function loadBundle(number) {
  if (!bundles.has(number)) {
    bundles.set(number, new Promise((resolve, reject) => {
      const embedded = document.getElementById("bundle-" + number), src = `series/${number}.js`;
      if (embedded) return resolve(JSON.parse(embedded.textContent));
      awaitedBundles.set(number, resolve);
      const error = () => reject(new Error(`${src} could not be loaded. Keep the series folder beside this file.`));
      document.head.append(html("script", { src, error }));
    }));
  }
  return bundles.get(number);
}

function fromBase64(text) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return bytes.buffer;
}

function decodeNumbers({ floats, codes, low, step }) {
  if (floats !== undefined) return new Float64Array(fromBase64(floats));
  return Float64Array.from(new Uint16Array(fromBase64(codes)), (code) => (code === ABSENT_CODE ? NaN : low + code * step));
}

function decodeTable(table) {
  const columns = new Map(table.columns.map(([name, numbers]) => [name, decodeNumbers(numbers)]));
  return { rows: table.rows, x: decodeNumbers(table.x), columns };
}

async function loadPage([bundle, place]) {
  const compressed = new Blob([fromBase64((await loadBundle(bundle))[place])]);
  const page = await new Response(compressed.stream().pipeThrough(new DecompressionStream("deflate"))).json();
  for (const name of ["history", "components", "forecast"]) page[name] &&= decodeTable(page[name]);
  return page;
}

function estimateLayers({ x, columns }, name, style, label, bandLabel) {
  const line = { shape: "line", style, label, x, values: columns.get(name) };
  if (!columns.has(name + "_lower")) return [line];
  const [values, upper] = [columns.get(name + "_lower"), columns.get(name + "_upper")];
  return [{ shape: "band", style, label: bandLabel, x, values, upper }, line];
}

function historyLayers({ history, forecast }) {
  const { x, columns } = history, y = columns.get("y"), flags = columns.get("is_anomaly");
  const baseline = flags ? "expected" : "fitted";
  return [
    ...estimateLayers(history, baseline, "model", baseline, "normal range"),
    { shape: "line", style: "observed", label: "observed", digits: 8, x, values: y },
    ...(forecast ? estimateLayers(forecast, "forecast", "forecast", "forecast", "interval") : []),
    ...(flags ? [{ shape: "dots", style: "alarm", x, values: y.map((value, i) => (flags[i] > 0.5 ? value : NaN)) }] : []),
  ];
}

function componentCharts(stack, table) {
  const isBound = (name) => /_(lower|upper)$/.test(name) && table.columns.has(name.slice(0, -6) + "_lower")
    && table.columns.has(name.slice(0, -6));
  return [...table.columns.keys()].filter((name) => !isBound(name)).map((name) => {
    const title = name[0].toUpperCase() + name.slice(1).replace("_", ": ");
    return stack.add(title, 130, estimateLayers(table, name, name === "remainder" ? "observed" : "model", "value", "interval"));
  });
}

function legend(page, stack) {
  const key = (style, label) => html("span", { class: "key " + style }, label);
  const keys = page.history.columns.has("is_anomaly")
    ? [key("model", "expected"), key("model area", "normal range"), key("alarm dot", "flagged")]
    : [key("model", "fitted")];
  return html("div", { class: "bar" }, key("observed", "observed"), ...keys,
    page.forecast && key("forecast", "forecast"),
    html("span", { class: "muted push" }, "Drag to zoom"), html("button", { click: () => stack.zoom() }, "Show all"));
}

function describeExtent({ history, calendar, zone, eventCount }) {
  const stamp = calendar ? formatStamp : (x) => String(Number(x.toPrecision(10)));
  const thinned = history.x.length < history.rows
    ? " Older rows are thinned to their highs and lows; recent rows and those around the top events are complete." : "";
  return `${counted(history.rows, "row")} from ${stamp(history.x[0])} to ${stamp(history.x.at(-1))}`
    + `${zone ? ` (${zone})` : ""}, ${counted(eventCount, "event")}.${thinned}`;
}

/** Fills `main` with a page, zoomed to the event that starts at `start` if there is one. Returns its charts. */
function showSeries(main, page, start) {
  const xs = page.history.x, tables = [page.history, page.components, page.forecast].filter((table) => table?.x.length);
  const extent = [Math.min(...tables.map((t) => t.x[0])), Math.max(...tables.map((t) => t.x.at(-1)))];
  const spans = page.events.map((event) => ({ ...event, style: event.kind === "missing" ? "absent" : "alarm" }));
  const stack = new ChartStack(page.calendar, extent, spans);
  const zoomTo = (event) => {
    if (event.to < xs[0]) return stack.zoom(extent); // An incremental run draws only the recent rows.
    const first = firstAtOrAfter(xs, event.from), last = firstAtOrAfter(xs, event.to);
    const around = Math.max(Math.min(Math.ceil(xs.length / 8), 100), last - first);
    stack.zoom([xs[Math.max(first - around, 0)], xs[last + around] ?? extent[1]]);
    window.scrollTo(0, 0);
  };
  const when = {
    title: "When", style: "tight", sortBy: (event) => event.from,
    cell: (event) => fill(seriesLink(page.id, event.start, eventPeriod(event)), { click: () => zoomTo(event) }, []),
  };
  const madeOf = { title: "What made up the expectation", style: "prose muted", cell: (event) => event.explanation ?? "" };
  const events = new PagedTable([when, ...EVENT_COLUMNS, madeOf], 8, "No events.", "Score");
  const eventsTitle = page.eventCount > page.events.length ? `The ${page.events.length} strongest events` : "Events";

  main.replaceChildren(
    html("a", { href: "#" }, "← Overview"),
    html("h1", {}, page.id),
    html("div", { class: "muted" }, describeExtent(page)),
    ...page.warnings.map((warning) => html("p", { class: "caution" }, warning)),
    html("section", {}, legend(page, stack), stack.add(null, 300, historyLayers(page))),
    html("section", { id: "series-events" }, html("h2", {}, eventsTitle), events.show(page.events)),
    html("section", {}, html("h2", {}, "Components"),
      html("div", { class: "muted" }, "On the scale of the fit, with pointwise confidence bands."),
      ...componentCharts(stack, page.components)),
    html("section", {}, html("h2", {}, "Model"), html("pre", {}, page.summary)),
  );
  const chosen = page.events.find((event) => event.start === start);
  if (chosen) zoomTo(chosen);
  else stack.draw();
  return stack;
}
