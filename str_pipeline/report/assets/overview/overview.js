// The first page: what is wrong now, and then all events and series.

const openCount = overview.open.reduce((sum, group) => sum + group.events.length, 0);

function verdict() {
  const incidents = overview.open.filter((group) => group.breakdown);
  const others = incidents.reduce((count, group) => count - group.events.length, openCount);
  if (incidents.length) {
    const more = others ? `, and ${counted(others, "other event")}` : "";
    return counted(incidents.length, "open incident") + more;
  }
  if (openCount) return counted(openCount, "open event");
  return isChecked ? "No open events" : "Not checked for anomalies";
}

function describeData() {
  const instant = (series) => series.ends - (series.clock.offset ?? 0);
  const dated = overview.series.filter((series) => series.clock && series.ends !== null);
  const newest = dated.reduce((a, b) => (instant(b) > instant(a) ? b : a), dated[0]);
  const isLive = overview.time !== null;
  const hit = new Set(overview.open.flatMap((group) => group.events.map((event) => event.series))).size;
  const count = counted(overview.series.length, "series", "series");
  return html(
    "p",
    { class: "muted" },
    hit ? `In ${formatCount(hit)} of ${count}. ` : `${count}. `,
    newest ? ["The data ends ", ...describeEnd(newest, isLive), ". "] : null,
    isLive && [`Run at ${isoStamp(overview.time * 1000).slice(0, 16)} UTC`, ageOf(overview.time * 1000), "."],
  );
}

const eventText = (event) => `${nameOf(event.series)}\n${event.id ?? ""}`;

/** The sections that have something to show. Each can `narrow` itself to the rows that a search finds. */
function overviewSections(conditions) {
  const section = (node, list, rows, textOf) => ({
    node,
    list,
    narrow: (isWanted) => list.show(rows.filter((row) => isWanted(textOf(row)))),
  });
  const cards = (id, title, groups, pageSize) => {
    const list = new PagedList(
      html("div", { class: "cards" }),
      groupCard,
      pageSize,
      "None matches the search.",
    );
    const narrowed = (isWanted) =>
      groups.map((group) => ({
        ...group,
        events: group.events.filter((event) => isWanted(eventText(event))),
      }));
    const narrow = (isWanted) => list.show(narrowed(isWanted).filter((group) => group.events.length));
    return groups.length > 0 && { node: html("section", { id }, heading("h2", title), list.node), narrow };
  };
  const [troubled, events, series] = [conditionsTable(), eventsTable(), seriesTable()];
  return [
    cards("open", "Open now", overview.open, 12),
    conditions.length > 0 &&
      section(panel("conditions", "Series that need attention", troubled.node), troubled, conditions, (row) =>
        nameOf(row.series.id),
      ),
    cards("ended", "Just ended", overview.ended, 6),
    isChecked &&
      section(
        panel(
          "events",
          "All events",
          describeListing(overview.events.length, overview.eventCount),
          events.node,
        ),
        events,
        overview.events,
        eventText,
      ),
    section(panel("ranking", "Series", series.node), series, overview.series, (one) => nameOf(one.id)),
  ].filter(Boolean);
}

/** Fills `main`, and returns the function that sets its search. */
function buildOverview(main) {
  const conditions = overview.series.flatMap((series) =>
    conditionsOf(series).map((name) => ({ series, name })),
  );
  const sections = overviewSections(conditions);
  const foldedNames = new Map();
  const foldedName = (id) => foldedNames.get(id) ?? foldedNames.set(id, folded(id)).get(id);
  let searched = null;
  const search = (text) => {
    if (text === searched) return;
    input.value = searched = text;
    const matches = searchFor(text);
    const isWanted = text.trim() ? (id) => matches(foldedName(id)) : () => true;
    for (const section of sections) section.narrow(isWanted);
  };
  const input = html("input", {
    type: "search",
    placeholder: "Search the series and event ids",
    "aria-label": "Search the series and event ids",
    autocapitalize: "off",
    spellcheck: "false",
    input: () => {
      search(input.value);
      amendAddress({ q: input.value });
    },
  });
  const jumpTo = (id, name) => {
    const { node, list } = sections.find((section) => section.node.id === id);
    if (list) {
      list.turnTo(
        Math.max(
          list.rows.findIndex((row) => row.name === name),
          0,
        ),
      );
    }
    node.firstChild.focus({ preventScroll: true });
    node.scrollIntoView();
  };
  const counts = [
    ...CONDITIONS.map((name) => [
      name,
      conditions.filter((row) => row.name === name).length,
      "conditions",
      name === "failed" ? "alarm" : "caution",
    ]),
    ["just ended", overview.ended.reduce((sum, group) => sum + group.events.length, 0), "ended", "muted"],
  ]
    .filter(([, count]) => count)
    .map(([name, count, id, style]) =>
      html(
        "button",
        { class: "chip " + style, click: () => jumpTo(id, name) },
        `${formatCount(count)} ${name.replace(/^no /, "without a ")}`,
      ),
    );

  refill(
    main,
    fill(heading("h1", verdict()), { class: openCount > 0 && "alarm" }),
    describeData(),
    counts.length > 0 && html("div", { class: "bar counts" }, counts),
    input,
    sections.map((section) => section.node),
    isChecked && fill(aside(SCORE_MEANING), { id: "score-meaning" }),
  );
  return search;
}
