// Puts figures into the text of docs/performance.md.
import { HEADINGS } from './report.mjs';

const RESULTS = '## Results\n';

export function replaceResults(page, text) {
  const [prose] = page.split(RESULTS);
  return `${prose}${RESULTS}\n![Calls a second, ours and each peer's](benchmark.svg)\n\n${text}\n`;
}

/** Each section replaces the one with its heading, or goes where a whole run would put it. The rest stays as it is. */
export function replaceSections(page, sections) {
  const [prose, results] = page.split(RESULTS);
  const [introduction, ...old] = results.trimEnd().split(/\n\n(?=### )/);
  const headingOf = (section) => section.slice('### '.length, section.indexOf('\n'));
  const placeOf = (section) => Object.values(HEADINGS).indexOf(headingOf(section));
  const byHeading = new Map([...old, ...sections].map((section) => [headingOf(section), section]));
  const ordered = [...byHeading.values()].sort((a, b) => placeOf(a) - placeOf(b));
  return `${prose}${RESULTS}${[introduction, ...ordered].join('\n\n')}\n`;
}
