// Totals, and incidents: a total's event with its breakdown, and the events that are part of it.

const ALL = "(all)";
const isTotal = (series) => Boolean(series.key?.includes(ALL));
const holds = (total, part) => total.key.every((value, i) => value === ALL || value === part.key[i]);

for (const group of [...overview.open, ...overview.ended]) {
  if (group.breakdown) for (const event of group.events) event.incident = group;
}

/** The series or total that a cause stands for, if there is one. */
function seriesOfSlice(total, slice) {
  const wanted = overview.keys.map((name, i) => slice[name] ?? total.key[i]);
  return overview.series.find((series) => series.key.every((value, i) => value === wanted[i]));
}

function breakdownOf({ breakdown: { causes, rows, total, hasPaged } }) {
  const line = ({ name, slice, kind, share, figures }) => {
    const series = seriesOfSlice(seriesById.get(total), slice);
    return html(
      "li",
      {},
      html(
        "div",
        { class: "bar" },
        html("b", { class: "name" }, series ? seriesLink(series.id, null, name) : name),
        html("span", {}, `${formatCount(Math.round(100 * share))}% of the change`),
      ),
      html("meter", { value: share, "aria-hidden": true }),
      aside(kind === "mix" ? "Its share of the denominator has changed. " : "", figures),
    );
  };
  const basis = `Averaged over ${counted(rows, "row")}${hasPaged ? ", as of the last alert" : ""}.`;
  return causes.length ? [html("ul", { class: "causes" }, causes.map(line)), aside(basis)] : [];
}

/** What the page of a series says of the incident that one of its events belongs to. */
function incidentDetails(event) {
  const { incident } = event;
  const [lead, ...related] = incident.events;
  if (event !== lead) {
    return notice("This is part of an incident. ", seriesLink(lead.series, lead.start, incident.headline));
  }
  const columns = [
    nameColumn(
      (one) => one.series,
      (one) => one.start,
    ),
    { title: "Worst row", cell: (one) => one.figures },
    { title: "When", cell: (one) => describeState(one, clockOf(one)) },
  ];
  return html(
    "article",
    { id: "incident", class: "card " + lead.state },
    html("p", { class: "figures" }, incident.headline),
    breakdownOf(incident),
    related.length > 0 &&
      html(
        "details",
        {},
        html("summary", {}, `${counted(related.length, "other event")} in this incident`),
        new PagedTable(columns, 5, "").show(related),
      ),
  );
}
