const BAR_WIDTH = 24;

/** Aligns columns. A column of figures goes to the right. */
export function table(rows: readonly (readonly string[])[], indent: string = ''): string {
  const columns = Array.from({ length: Math.max(...rows.map((row) => row.length)) }, (_, at) => {
    const cells = rows.map((row) => row[at] ?? '');
    const isFigures = rows.length > 1 && cells.slice(1).every((cell) => /^(?:[\d,.]+(?:%| \w+)?|-|)$/.test(cell));
    return { width: Math.max(...cells.map((cell) => cell.length)), isFigures };
  });
  const align = (cell: string, at: number): string =>
    cell[columns[at]!.isFigures ? 'padStart' : 'padEnd'](columns[at]!.width);
  return rows.map((row) => indent + row.map(align).join('  ').trimEnd()).join('\n');
}

export function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}

export function count(number: number): string {
  return number.toLocaleString('en-US');
}

export function bytes(number: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, number)) / 10));
  return power === 0 ? `${number} B` : `${(number / 1024 ** power).toFixed(1)} ${['KiB', 'MiB', 'GiB'][power - 1]}`;
}

/** In its two largest units, such as `4m 12s`. */
export function duration(milliseconds: number): string {
  const seconds = Math.floor(milliseconds / 1000);
  if (seconds < 1) return `${Math.round(milliseconds)}ms`;
  const amounts = [seconds / 86_400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const largest = amounts.findIndex((amount) => amount > 0);
  return amounts
    .map((amount, at) => `${amount}${'dhms'[at]}`)
    .slice(largest, largest + 2)
    .join(' ');
}

export function bar(share: number): string {
  return '█'.repeat(Math.round(share * BAR_WIDTH)).padEnd(BAR_WIDTH, '·');
}
