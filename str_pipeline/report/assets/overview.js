// The overview of all series, and the routing between it and their pages.

const overview = JSON.parse(document.getElementById("overview-data").textContent);
const seriesById = new Map(overview.series.map((series) => [series.id, series]));
const overviewMain = document.getElementById("overview"), seriesMain = document.getElementById("series");
let shownCharts = null;

function sparkline(letters = "") {
  const width = 200, step = (width - 2) / Math.max(letters.length - 1, 1);
  const points = [...letters].map((letter, i) => `${(1 + i * step).toFixed(1)},${"z".charCodeAt(0) - letter.charCodeAt(0) + 1}`);
  return svg("svg", { class: "spark", width, height: 27, "aria-hidden": "true" },
    svg("polyline", { class: "line model", points: points.join(" ") }));
}

function buildOverview() {
  const failed = overview.series.filter((series) => series.failed);
  const working = overview.series.filter((series) => !series.failed);
  const name = {
    title: "Series", style: "prose", ascending: true, sortBy: (row) => row.id,
    cell: (row) => (seriesById.get(row.id)?.page ? seriesLink(row.id, row.start) : row.id),
  };
  const when = { title: "When", style: "tight", sortBy: (event) => Number(event.end) || event.end, cell: eventPeriod };
  const reason = { title: "Reason", style: "prose", ascending: true, sortBy: (row) => row.reason, cell: (row) => row.reason };
  const seriesColumns = [name, { title: "History", cell: (row) => sparkline(row.spark) }, numberColumn("Rows", "rows"),
    numberColumn("Events", "events"), numberColumn("Top score", "score", 3)];
  if (working.some((row) => row.action)) seriesColumns.push({ title: "Action", sortBy: (row) => row.action, cell: (row) => row.action });

  const eventsTitle = overview.eventCount > overview.events.length
    ? `The ${formatNumber(overview.events.length)} strongest events` : "Events";
  const lists = [
    ["failures", "Failures", failed, new PagedTable([name, reason], 5, "No failures match.")],
    ["events", eventsTitle, overview.events, new PagedTable([name, when, ...EVENT_COLUMNS], 10, "No events.", "Score")],
    ["ranking", "Series", working, new PagedTable(seriesColumns, 20, "No series.", "Top score")],
  ].filter(([id, , rows]) => id !== "failures" || rows.length);
  const filter = (event) => {
    const wanted = event.target.value.toLowerCase();
    for (const [, , rows, table] of lists) table.show(rows.filter((row) => row.id.toLowerCase().includes(wanted)));
  };
  const tile = (count, label, style = "") => html("div", { class: "tile " + style }, html("b", {}, formatNumber(count)), label);

  overviewMain.append(
    html("div", { class: "tiles" },
      tile(overview.series.length, "series"),
      tile(working.filter((series) => series.events).length, "with events"),
      tile(overview.eventCount, overview.eventCount === 1 ? "event" : "events"),
      tile(failed.length, "failed", failed.length ? "bad" : "")),
    html("input", { type: "search", placeholder: "Filter by series name", "aria-label": "Filter by series name", input: filter }),
    ...lists.map(([id, title, rows, table]) => html("section", { id }, html("h2", {}, title), table.show(rows))),
    html("p", { class: "muted" }, "A score is the distance from the expected value in widths of the normal range: rows above 1 are flagged."),
  );
}

async function route() {
  const hash = location.hash, query = new URLSearchParams(hash.slice(1));
  const series = seriesById.get(query.get("series"));
  shownCharts = null;
  overviewMain.hidden = Boolean(series?.page);
  seriesMain.hidden = !overviewMain.hidden;
  seriesMain.replaceChildren();
  if (seriesMain.hidden) return;
  try {
    const page = await loadPage(series.page);
    if (hash === location.hash) shownCharts = showSeries(seriesMain, page, query.get("start"));
  } catch (error) {
    seriesMain.replaceChildren(html("p", { class: "caution" }, error.message));
  }
}

buildOverview();
window.addEventListener("hashchange", route);
window.addEventListener("resize", () => shownCharts?.draw());
if (overview.series.length === 1 && !location.hash && overview.series[0].page) {
  location.replace(seriesLink(overview.series[0].id).hash);
}
route();
