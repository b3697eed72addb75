// The ways from a total down to its parts, and back.

const keptApart = (series) => overview.keys.filter((name, i) => series.key[i] !== ALL);

function describeSlice(series, names = keptApart(series)) {
  return names.map((name) => `${name} = ${series.key[overview.keys.indexOf(name)]}`).join(", ");
}

function totalsLine(series) {
  const totals = series.key ? overview.series.filter((one) => one !== series && holds(one, series)) : [];
  const links = totals
    .sort((a, b) => keptApart(b).length - keptApart(a).length)
    .flatMap((one) => [" · ", seriesLink(one.id, null, describeSlice(one) || "the grand total")]);
  return totals.length > 0 && html("p", { class: "muted name" }, "Part of ", links.slice(1));
}

/** One table for each way to split the total, with the coarsest first. */
function partsPanel(total) {
  if (!isTotal(total)) return null;
  const further = (series) => keptApart(series).filter((name) => !keptApart(total).includes(name));
  const splits = new Map();
  for (const part of overview.series.filter((one) => one !== total && holds(total, one))) {
    const title = further(part).join(" and ");
    if (!splits.has(title)) splits.set(title, []);
    splits.get(title).push(part);
  }
  const rank = ([, [one]]) => further(one).length + overview.keys.indexOf(further(one)[0]) / one.key.length;
  const ordered = [...splits].sort((a, b) => rank(a) - rank(b));
  const cell = (one) => seriesLink(one.id, null, describeSlice(one, further(one)));
  const name = { ...nameColumn((one) => one.id), cell };
  return panel(
    "parts",
    "Parts",
    ...ordered.map(([title, parts], place) => {
      const table = new PagedTable([name, ...presentColumns], 8, "", { sortedBy: "Now" });
      const isOpen = place === 0 || further(parts[0]).length === 1;
      return html("details", { open: isOpen }, html("summary", {}, `By ${title}`), table.show(parts));
    }),
  );
}
