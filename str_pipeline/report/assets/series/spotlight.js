// The top of a series' page: its conditions, and the events that are open or that a link names.

// A refit may move an event's start a little, and the link in its alert still has the old one.
const START_MOVES_BY_STEPS = 1.5;

/**
 * The event that a link names by its start. It is from the page, or else the ledger's record of one that is
 * gone.
 */
function findEvent(start, series, events, step) {
  const clock = series.clock ?? clockOf({ start });
  const time = parseTime(start, clock);
  const paged = series.news.find((event) => event.pagedAs === start && event.state !== "withdrawn");
  // `start` is on the clock of the data's stamps, which need not be the model's.
  const lateness = (event) => time - parseTime(event.start, clock);
  const covers = (event) =>
    lateness(event) >= -START_MOVES_BY_STEPS * step && lateness(event) <= event.to - event.from;
  return (
    events.find((event) => event.start === start) ??
    (paged && events.find((event) => event.start === paged.start)) ??
    series.news.find((event) => [event.start, event.pagedAs].includes(start)) ??
    events.find(covers)
  );
}

/**
 * Where its worst row is drawn. In an hour that the clocks repeat, only the value tells the two rows apart.
 */
function placeOfPeak({ at, from, observed }, { x, stamps, columns }) {
  const values = columns.get("y");
  return x[stamps.findIndex((stamp, row) => stamp === at && values[row] === observed)] ?? at ?? from;
}

function eventDetails(event, series, noise) {
  const news = event.state ? event : newsAbout(series, event);
  const clock = series.clock ?? clockOf(event);
  const fact = (name, text) => html("div", {}, html("dt", {}, name), html("dd", {}, text));
  const hasValues = Number.isFinite(event.observed);
  const state = describeState({ ...event, state: news?.state }, clock);
  return html(
    "article",
    { class: "card " + (news?.state ?? ""), tabindex: -1 },
    html("div", { class: "bar" }, html("span", { class: "figures" }, event.figures), kindChip(event)),
    html("p", {}, state),
    hasValues &&
      html(
        "dl",
        { class: "facts" },
        fact("Worst row", formatTime(event.at, clock)),
        fact("Observed", formatObserved(event.observed, noise)),
        fact("Expected", formatEstimate(event.expected, noise)),
        (event.expected_lower ?? event.expected_upper) !== null &&
          fact(
            "Normal range",
            formatRange(event.expected_lower ?? -Infinity, event.expected_upper ?? Infinity, noise),
          ),
        fact("Top score", formatScore(event.score)),
        fact("Rows", formatCount(event.rows)),
      ),
    aside(
      [event.explanation && `Expected from ${event.explanation}`, news && eventRemarks(news)]
        .filter(Boolean)
        .join(" · "),
    ),
  );
}

/** What to say if the event that a link names is not the one that was `found`. */
function linkNotice(start, found, { clock }, { events, eventCount }) {
  const link = `The link is to an event that started at ${start}`;
  if (found) {
    const isSame = parseTime(found.start, clock) === parseTime(start, clock);
    return !isSame && `${link}. Its start has moved since, or it has become part of the event below.`;
  }
  if (events.length < eventCount) return `${link}. It is gone, or is too old and mild to be listed here.`;
  return `${link}, and that event is gone. Its rows may have been revised, or the model may have changed.`;
}

function seriesHead(series) {
  const extent =
    series.clock &&
    series.ends !== null &&
    html(
      "p",
      { class: "muted" },
      "The data ends ",
      describeEnd(series, overview.time !== null),
      `. ${counted(series.rows, "row")}.`,
    );
  return [
    backLink(),
    fill(heading("h1", series.id), { class: "name" }),
    extent,
    totalsLine(series),
    ...conditionsOf(series).map((name) =>
      notice(html("b", {}, capitalised(name) + ". "), describeCondition(series, name)),
    ),
  ];
}

/** For a series that has failed or vanished. Its events stay as the ledger last had them. */
function showWithoutPage(main, series, start) {
  const isKnown = !start || findEvent(start, series, [], 0);
  refill(
    main,
    seriesHead(series),
    aside("This report has no chart of it."),
    !isKnown && notice(`So the event that started at ${start}, which the link is to, cannot be shown.`),
    series.news.map((event) => eventDetails(event, series, 0)),
  );
}
