// Times. They arrive as milliseconds on the series' own clock, so they are read as UTC wherever the reader
// is.

const MINUTE = 60e3;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const YEAR = 365.25 * DAY;

const isoStamp = (x) => new Date(Math.round(x)).toISOString().slice(0, -1).replace("T", " ");
const dateParts = (x, parts) => new Date(x).toLocaleDateString("en-GB", { timeZone: "UTC", ...parts });

function formatTime(x, clock) {
  if (!clock.calendar) return String(Number(x.toPrecision(12)));
  const text = isoStamp(x)
    .replace(/\.000$/, "")
    .replace(/:00$/, "");
  return clock.timeOfDay ? text : text.replace(/ 00:00$/, "");
}

/** `pass` tells the two passes of a repeated hour apart. */
function formatPeriod({ from, to, pass }, clock) {
  const [start, end] = [formatTime(from, clock), formatTime(to, clock)];
  const first = pass ? `${start} ${pass}` : start;
  if (start === end) return first;
  const isOneDay = clock.calendar && start.length > 10 && end.slice(0, 11) === start.slice(0, 11);
  return `${first} to ${isOneDay ? end.slice(11) : end}`;
}

const OFFSET = /[+-]\d\d:\d\d$/;

/**
 * NaN unless it is a time as addresses have it, whose offset from UTC is ignored. The links of older reports
 * may name a month or a quarter.
 */
function parseTime(text, clock) {
  if (!clock.calendar) return text?.trim() ? Number(text) : NaN;
  const dated = (text ?? "")
    .replace(OFFSET, "")
    .replace(/Q([1-4])$/, (_, quarter) => `-${String(3 * quarter - 2).padStart(2, "0")}`);
  const [, date, time] = /^(\d{4}(?:-\d\d){0,2})(?:[ T](\d\d:[\d:.]+))?$/.exec(dated) ?? [];
  return Date.parse(`${date}T${time ?? "00:00"}Z`);
}

const formatOffset = (offset) => `UTC${offset < 0 ? "−" : "+"}${isoStamp(Math.abs(offset)).slice(11, 16)}`;

/** It keeps itself up to date, since a report may be left open. */
const ageOf = (instant) => html("span", { "data-instant": instant }, describeAge(instant));

function describeAge(instant) {
  const age = Date.now() - instant;
  const units = [
    ["year", YEAR],
    ["day", DAY],
    ["hour", HOUR],
  ];
  const [unit, length] = units.find(([, size]) => age >= 2 * size) ?? ["minute", MINUTE];
  return age < 0 ? "" : age < MINUTE ? ", just now" : `, ${counted(Math.floor(age / length), unit)} ago`;
}

setInterval(() => {
  for (const node of document.querySelectorAll("[data-instant]")) {
    node.textContent = describeAge(Number(node.dataset.instant));
  }
}, MINUTE);

/** When a series' data ends. Only a time with a known offset has an age. */
function describeEnd({ ends, clock }, withAge) {
  const age = withAge && clock.offset !== null && ageOf(ends - clock.offset);
  return [formatTime(ends, clock), clock.zone ? ` (${clock.zone})` : "", age];
}
