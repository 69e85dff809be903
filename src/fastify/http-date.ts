// The three formats of a date, by section 5.6.7 of RFC 9110. `Date.parse` takes much else, and guesses at the century.

const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
const MONTH = `(?<month>${MONTHS.join('|')})`;
const SHORT_WEEKDAY = '(?:mon|tue|wed|thu|fri|sat|sun)';
const LONG_WEEKDAY = '(?:mon|tues|wednes|thurs|fri|satur|sun)day';
/** A minute with a leap second has a second 60. */
const TIME = '(?<hour>[01]\\d|2[0-3]):(?<minute>[0-5]\\d):(?<second>[0-5]\\d|60)';
/** RFC 9111 has a cache ignore their case. */
const FORMATS = [
  `${SHORT_WEEKDAY}, (?<day>\\d\\d) ${MONTH} (?<year>\\d{4}) ${TIME} GMT`,
  `${LONG_WEEKDAY}, (?<day>\\d\\d)-${MONTH}-(?<year>\\d\\d) ${TIME} GMT`,
  `${SHORT_WEEKDAY} ${MONTH} (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})`,
].map((format) => new RegExp(`^${format}$`, 'i'));

type Fields = Record<'year' | 'month' | 'day' | 'hour' | 'minute' | 'second', string>;

/** In milliseconds since 1970, or `NaN` for anything that is not an HTTP date. */
export function parseDate(header: unknown): number {
  const text = String(header).trim();
  const fields = FORMATS.find((format) => format.test(text))?.exec(text)?.groups as Fields | undefined;
  if (!fields) return Number.NaN;
  if (fields.year.length === 4) return timeOf(fields, Number(fields.year));
  // Two digits stand for the latest such year that puts the date no more than 50 years ahead.
  const limit = new Date();
  const lastYear = limit.getUTCFullYear() + 50;
  const year = lastYear - ((lastYear - Number(fields.year)) % 100);
  return timeOf(fields, timeOf(fields, year) > limit.setUTCFullYear(lastYear) ? year - 100 : year);
}

/** `NaN` for a day that the month does not have. */
function timeOf({ month, day, hour, minute, second }: Fields, year: number): number {
  const date = new Date(0);
  date.setUTCFullYear(year, MONTHS.indexOf(month.toLowerCase()), Number(day));
  if (date.getUTCDate() !== Number(day)) return Number.NaN;
  return date.setUTCHours(Number(hour), Number(minute), Number(second));
}
