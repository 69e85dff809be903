import { rank, times, whole } from './figures.mjs';

const HEADINGS = {
  cache: 'The cache layer, against caches on Redis',
  client: 'The client, against other memcached clients',
};
const WIDTH = 760;
const BAR_LEFT = 190;
const LONGEST_BAR = 460;
const OUR_COLOR = '#1a73c9';
const PEER_COLOR = '#b4bcc4';

/** Bars of calls a second as SVG, scaled within each workload. */
export function chart(results) {
  const lines = [];
  let y = 0;

  function addBar({ name, rate }, width, style) {
    y += 18;
    lines.push(
      `<text x="${BAR_LEFT - 8}" y="${y}" text-anchor="end">${name}</text>`,
      `<rect x="${BAR_LEFT}" y="${y - 11}" width="${width}" height="13" ${style}/>`,
      `<text x="${BAR_LEFT + width + 6}" y="${y}">${whole(rate)}/s</text>`,
    );
  }

  function addWorkload(result) {
    const { ours, peers, ceiling } = rank(result);
    const fastest = Math.max(...result.subjects.map(({ rate }) => rate));
    const widthOf = ({ rate }) => Math.max(1, Math.round((LONGEST_BAR * rate) / fastest));
    y += 27;
    lines.push(
      `<text x="12" y="${y}" font-weight="bold">${result.workload.title}: ${times(ours[0].rate / peers[0].rate)}</text>`,
    );
    for (const variant of ours) addBar(variant, widthOf(variant), `fill="${OUR_COLOR}"`);
    for (const peer of peers) addBar(peer, widthOf(peer), `fill="${PEER_COLOR}"`);
    if (ceiling) {
      addBar({ ...ceiling, name: `${ceiling.name} (ceiling)` }, widthOf(ceiling), `fill="none" stroke="${PEER_COLOR}"`);
    }
  }

  for (const [part, heading] of Object.entries(HEADINGS)) {
    y += y === 0 ? 28 : 42;
    lines.push(`<text x="12" y="${y}" font-size="17" font-weight="bold" fill="${OUR_COLOR}">${heading}</text>`);
    results.filter(({ workload }) => workload.part === part && workload.isCharted).forEach(addWorkload);
  }
  const size = `width="${WIDTH}" height="${y + 20}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13">\n<rect ${size} fill="#fff"/>\n${lines.join('\n')}\n</svg>\n`;
}
