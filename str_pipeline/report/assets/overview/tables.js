// The tables of the first page.

const isChecked = overview.eventCount > 0 || overview.series.some((series) => series.checked);

const nameColumn = (idOf, startOf = () => null) => ({
  title: "Series",
  style: "name",
  ascending: true,
  sortBy: (row) => seriesById.get(idOf(row))?.rank,
  cell: (row) => seriesLink(idOf(row), startOf(row)),
});

function conditionsTable() {
  return new PagedTable(
    [
      nameColumn((row) => row.series.id),
      {
        title: "Condition",
        style: "tight",
        ascending: true,
        sortBy: (row) => CONDITIONS.indexOf(row.name),
        cell: (row) => conditionChip(row.name),
      },
      { title: "Why", style: "prose", cell: (row) => describeCondition(row.series, row.name) },
    ],
    8,
    "None matches the search.",
    { name: "conditions", sortedBy: "Condition" },
  );
}

function eventsTable() {
  return new PagedTable(
    [
      nameColumn(
        (event) => event.series,
        (event) => event.start,
      ),
      {
        title: "When",
        style: "tight",
        sortBy: (event) => event.to,
        cell: (event) => formatPeriod(event, clockOf(event)),
      },
      ...eventColumns((event) => newsAbout(seriesById.get(event.series), event)),
    ],
    10,
    overview.eventCount ? "None matches the search." : "No events.",
    { name: "events", sortedBy: "When" },
  );
}

const gravity = (series) => {
  const [gravest] = conditionsOf(series);
  const scale = CONDITIONS.length + 1;
  return (
    scale * openEventsOf(series).length + (gravest ? CONDITIONS.length - CONDITIONS.indexOf(gravest) : 0)
  );
};

const chipsOf = (series) =>
  [
    ...(openEventsOf(series).length ? [chip("alarm", `${openEventsOf(series).length} open`)] : []),
    ...conditionsOf(series).map(conditionChip),
    ...(isChecked && series.page && !series.checked ? [chip("muted", "not checked")] : []),
  ].flatMap((node) => [node, " "]);

const presentColumns = [
  { title: "Latest rows", cell: (series) => (series.spark ? sparkline(series.spark) : null) },
  { title: "Now", sortBy: gravity, cell: chipsOf },
];

function seriesTable() {
  const eventCount = (series) => series.events ?? (series.checked ? 0 : null);
  const figure = (title, valueOf, format) => ({
    title,
    label: title.toLowerCase(),
    style: "number tight",
    sortBy: valueOf,
    cell: (series) => (Number.isFinite(valueOf(series)) ? format(valueOf(series)) : null),
  });
  return new PagedTable(
    [
      nameColumn((series) => series.id),
      ...presentColumns,
      {
        title: "Data ends",
        label: "ends",
        style: "tight",
        ascending: true,
        sortBy: (series) => series.ends,
        cell: (series) =>
          series.clock && series.ends !== null ? formatTime(series.ends, series.clock) : null,
      },
      { ...figure("Rows", (series) => series.rows, formatCount), style: "number wide-only" },
      isChecked && figure("Events", eventCount, formatCount),
      isChecked && figure("Top score", (series) => series.score, formatScore),
      overview.series.some((series) => series.action) && {
        title: "Action",
        style: "tight wide-only muted",
        cell: (series) => series.action,
      },
    ].filter(Boolean),
    20,
    "None matches the search.",
    { name: "series", sortedBy: "Now" },
  );
}
