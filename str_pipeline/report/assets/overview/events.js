// The series of the overview, and how their events and conditions are shown.

const SCORE_MEANING =
  "A row's score is its distance from the expected value, as a multiple of the distance from there to the " +
  "limit of the normal range on that side (on the model's scale, if it has its own). So it is above 1 " +
  "exactly when the row is outside the range, and is flagged. An event has the highest score of its rows, " +
  "and missing data has 1.";
const KIND_NAMES = {
  spike: "spike",
  sustained: "sustained",
  level_shift: "level shift",
  missing: "missing data",
};
const DIRECTIONS = { up: "▲ ", down: "▼ " };
// From the gravest down.
const CONDITIONS = ["failed", "vanished", "stale", "new level", "warming up", "no forecast"];

const seriesById = new Map();
overview.series
  .sort((a, b) => naturalOrder(a.id, b.id))
  .forEach((series, rank) => {
    Object.assign(series, {
      rank,
      clock: overview.clocks[series.clock],
      conditions: series.conditions ?? {},
      news: [],
    });
    seriesById.set(series.id, series);
  });
for (const group of [...overview.open, ...overview.ended]) {
  for (const event of group.events) seriesById.get(event.series)?.news.push(event);
}

const nameOf = (id) => seriesById.get(id)?.name ?? id;
const openEventsOf = (series) => series.news.filter((event) => event.state === "open");
const conditionsOf = (series) => CONDITIONS.filter((name) => name in series.conditions);
const conditionChip = (name) => chip(name === "failed" ? "alarm" : "caution", name);

/** A series that has failed or vanished has no page to tell its kind of time. */
function clockOf(event) {
  const series = seriesById.get(event.series);
  return series?.clock ?? { calendar: /^\d+-/.test(event.start), zone: series?.zone };
}

function describeCondition(series, name) {
  const text = series.conditions[name];
  if (name === "stale" && series.clock) {
    return ["No value after ", ...describeEnd(series, overview.time !== null), ". ", text];
  }
  return [capitalised(text.replace(/^No forecast: /, ""))];
}

function kindChip({ kind, direction }) {
  const node = chip(
    kind === "missing" ? "muted" : "alarm",
    (DIRECTIONS[direction] ?? "") + (KIND_NAMES[kind] ?? (kind || "event")),
  );
  return fill(node, { title: DIRECTIONS[direction] && direction });
}

function describeState(event, clock) {
  const zone = clock.zone ? ` (${clock.zone})` : "";
  const period = formatPeriod(event, clock) + zone;
  const since = formatPeriod({ ...event, to: event.from }, clock) + zone;
  if (event.state === "open") return `Open since ${since}`;
  if (event.state === "withdrawn") return `Withdrawn: ${period} no longer looks unusual`;
  if (event.state && event.kind === "level_shift") return `At a new level since ${since}`;
  return event.state ? `Ended: ${period}` : period;
}

/** The worst row is not passed off as the present: an open event that has gone on also gives the latest. */
function figuresOf(event, state, series, worst = event.figures) {
  const line = (style, ...parts) => html("p", { class: style }, ...parts);
  if (state !== "open" || event.kind === "missing" || !series?.clock || series.ends === event.at) {
    return [line("figures", worst)];
  }
  const when = (label, x) =>
    html("span", { class: "muted small" }, `${label}, ${formatTime(x, series.clock)}: `);
  return [
    line("figures", when("Worst", event.at), worst),
    series.latest ? line("latest", when("Latest", series.ends), series.latest) : null,
  ];
}

/** The start of the id is what `strd events` takes. */
const eventRemarks = ({ id, remarks }) =>
  [id && `Event ${id.slice(0, 8)}`, remarks].filter(Boolean).join(" · ");

function eventCard(event) {
  const series = seriesById.get(event.series);
  const clock = clockOf(event);
  const { glimpse } = event;
  const conditions = series ? conditionsOf(series).filter((name) => name !== "no forecast") : [];
  return html(
    "article",
    { class: "card " + event.state },
    html(
      "div",
      { class: "bar" },
      html("h3", { class: "name" }, seriesLink(event.series, event.start)),
      kindChip(event),
    ),
    figuresOf(event, event.state, series),
    html(
      "p",
      { class: "small" },
      describeState(event, clock),
      conditions.flatMap((name) => [" ", conditionChip(name)]),
    ),
    glimpse
      ? glimpseChart(glimpse, `The values and their normal range, ${formatPeriod(glimpse, clock)}`)
      : series?.spark
        ? sparkline(series.spark, "glimpse")
        : null,
    html(
      "div",
      { class: "bar muted small" },
      html("span", {}, eventRemarks(event)),
      series?.clock ? html("span", {}, `Data ends ${formatTime(series.ends, clock)}`) : null,
    ),
  );
}

const LARGEST_SHOWN = 3;

function groupCard(group) {
  const { headline, events } = group;
  if (!headline) return eventCard(events[0]);
  const others = events.slice(LARGEST_SHOWN);
  const list = new PagedList(html("div", { class: "cards" }), eventCard, 6, "");
  const names = others
    .slice(0, LARGEST_SHOWN + 1)
    .map((event, i) => (i < LARGEST_SHOWN ? nameOf(event.series) : "…"));
  const unfold = ({ target }) => list.node.isConnected || target.append(list.show(others));
  return html(
    "article",
    { class: "card group " + (events[0].state === "open" ? "open" : "") },
    html("h3", { class: "figures" }, headline),
    group.breakdown && breakdownOf(group),
    html("div", { class: "cards" }, events.slice(0, LARGEST_SHOWN).map(eventCard)),
    others.length
      ? html(
          "details",
          { toggle: unfold },
          html("summary", {}, `The other ${formatCount(others.length)}: ${names.join(", ")}`),
        )
      : null,
  );
}

const eventColumns = (newsOf) => [
  {
    title: "Kind",
    style: "tight",
    ascending: true,
    sortBy: (event) => Object.keys(KIND_NAMES).indexOf(event.kind),
    cell: (event) => [
      kindChip(event),
      ...(newsOf(event)?.state === "open" ? [" ", html("b", { class: "alarm" }, "open")] : []),
    ],
  },
  { title: "Worst row", cell: (event) => event.figures },
  {
    title: "Score",
    label: "score",
    style: "number tight",
    sortBy: (event) => event.score,
    cell: (event) => formatScore(event.score),
  },
];

const isAtStartOf = (one, other) => one.from === other.from && (!other.pass || one.pass === other.pass);

/** What the ledger says of an event, if it is open or has just ended. */
const newsAbout = (series, event) =>
  series?.news.find(
    (one) => isAtStartOf(one, event) && one.direction === event.direction && one.state !== "withdrawn",
  );

function describeListing(listed, count) {
  if (listed === count) return null;
  const newest = formatCount(Math.floor(listed / 2));
  return aside(
    `Of ${counted(count, "event")}, these are the newest ${newest} and the strongest of the rest.`,
  );
}
