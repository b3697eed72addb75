// Numbers in words.

const numberFormats = new Map();

const magnitude = (value) => Math.floor(Math.log10(Math.abs(value)));

/** The whole part is never rounded, since zeros in place of its digits would look exact. */
function formatNumber(value, fewestDigits = 4) {
  if (value === null || value === undefined || Number.isNaN(value)) return "–";
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "−∞";
  const size = Math.abs(value);
  const notation = size >= 1e15 || (size > 0 && size < 1e-5) ? "scientific" : "standard";
  const digits = Math.max(fewestDigits, notation === "standard" ? magnitude(value) + 1 : 0);
  const key = notation + digits;
  if (!numberFormats.has(key)) {
    numberFormats.set(key, new Intl.NumberFormat("en", { notation, maximumSignificantDigits: digits }));
  }
  return numberFormats
    .get(key)
    .format(value + 0)
    .replace("E", "e")
    .replaceAll("-", "−");
}

/** Enough digits to tell apart values that differ by a tenth of the noise. A page holds no more than that. */
function formatEstimate(value, noise, fewestDigits = 4) {
  const digits = noise ? magnitude(value) - magnitude(noise) + 2 : 10;
  return formatNumber(value, Math.min(Math.max(digits || 0, fewestDigits), 14));
}

const formatObserved = (value, noise) => formatEstimate(value, noise, 6);

function formatRange(low, high, noise) {
  if (low === -Infinity) return `up to ${formatEstimate(high, noise)}`;
  return high === Infinity
    ? `from ${formatEstimate(low, noise)} up`
    : `${formatEstimate(low, noise)} to ${formatEstimate(high, noise)}`;
}

/** A score just above 1 must not read as 1. */
const formatScore = (score) => formatNumber(score, Math.abs(score - 1) < 0.005 ? 5 : 3);
const formatCount = (count) => formatNumber(count, 15);
const counted = (count, one, many = one + "s") => `${formatCount(count)} ${count === 1 ? one : many}`;

function firstAtOrAfter(xs, x) {
  let low = 0;
  let high = xs.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (xs[middle] < x) low = middle + 1;
    else high = middle;
  }
  return low;
}

function quantile(values, share) {
  const sorted = values.slice().sort();
  return sorted[Math.min(Math.floor(share * sorted.length), sorted.length - 1)];
}
