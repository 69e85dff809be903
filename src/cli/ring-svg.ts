import { MemcachedError } from '../base/errors.js';
import type { Continuum } from '../placement/continuum.js';
import { type Placement, readPlacement } from '../placement/ring.js';
import { addressOf, type Server } from '../placement/servers.js';

const CENTRE = 220;
const CIRCLE = 2 ** 32;
/** The circle is drawn in this many slices, however many points it has. */
const SLICES = 1440;
const MOVED = '#222';

/** Draws the ring before (inside) and after (outside) a change, with the arcs that change hands between them. */
export function drawRings(from: Server[], to: Server[], placement: Placement): string {
  const addresses = [...new Set([...from, ...to].map(addressOf))];
  const colourOf = (address: string): string =>
    `hsl(${Math.round(210 + addresses.indexOf(address) * 137.5) % 360},60%,55%)`;
  const [before, after] = [from, to].map((servers) => {
    const continuum = continuumOf(servers, placement);
    return Array.from({ length: SLICES }, (_, at) =>
      colourOf(addressOf(servers[continuum.ownerOf((at * CIRCLE) / SLICES)]!)),
    );
  }) as [string[], string[]];
  const moved = before.map((colour, at) => (colour === after[at] ? 'none' : MOVED));
  const legend = [...addresses.map((address) => [colourOf(address), address]), [MOVED, 'keys that move']].map(
    ([colour, label], row) =>
      `<rect x="460" y="${40 + 24 * row}" width="14" height="14" fill="${colour}"/>` +
      `<text x="482" y="${52 + 24 * row}">${escapeXml(label!)}</text>`,
  );
  const height = Math.max(2 * CENTRE, 60 + 24 * legend.length);
  const width = 500 + 8 * Math.max(16, ...addresses.map((address) => address.length));
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" font-family="sans-serif" font-size="14">`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    ...arcs(before, 125, 36),
    ...arcs(moved, 154, 10),
    ...arcs(after, 183, 36),
    `<text x="${CENTRE}" y="${CENTRE - 6}" text-anchor="middle">inside: ${from.length} before</text>`,
    `<text x="${CENTRE}" y="${CENTRE + 16}" text-anchor="middle">outside: ${to.length} after</text>`,
    ...legend,
    '</svg>\n',
  ].join('\n');
}

function continuumOf(servers: Server[], placement: Placement): Continuum {
  const { continuum } = readPlacement(placement, 'placement')(servers);
  if (continuum) return continuum;
  throw new MemcachedError(
    'INVALID_ARGUMENT',
    'This placement looks keys up in a table, so it has no ring to draw. Leave out --svg.',
  );
}

/** One path for each colour, with an arc for each run of its slices. */
function arcs(colours: string[], radius: number, width: number): string[] {
  const point = (slice: number): string => {
    const angle = (2 * Math.PI * slice) / SLICES;
    return `${(CENTRE + radius * Math.sin(angle)).toFixed(1)} ${(CENTRE - radius * Math.cos(angle)).toFixed(1)}`;
  };
  const paths = new Map<string, string>();
  for (let start = 0, end = 1; end <= SLICES; end++) {
    const colour = colours[start]!;
    // An SVG arc cannot be a whole circle, so none is longer than a quarter.
    if (colours[end] === colour && end - start < SLICES / 4) continue;
    paths.set(colour, `${paths.get(colour) ?? ''}M${point(start)}A${radius} ${radius} 0 0 1 ${point(end)}`);
    start = end;
  }
  paths.delete('none');
  return Array.from(
    paths,
    ([colour, path]) => `<path fill="none" stroke="${colour}" stroke-width="${width}" d="${path}"/>`,
  );
}

function escapeXml(text: string): string {
  return text.replace(/[<>&]/g, (character) => `&#${character.charCodeAt(0)};`);
}
