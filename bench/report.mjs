export function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

const whole = (number) => Math.round(number).toLocaleString('en-US');
const times = (ratio) => `${ratio.toFixed(2)}×`;

function table(heading, rows) {
  return [heading, heading.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
}

/** The first subject, the best of the others, and the ratio of their rates. */
export function rank({ subjects: [ours, ...others] }) {
  const [best] = others.toSorted((a, b) => b.rate - a.rate);
  return { ours, best, ratio: ours.rate / best.rate };
}

export function summaryTable(results) {
  const rows = results.map((result) => {
    const { ours, best, ratio } = rank(result);
    const { title, target } = result.workload;
    const goal = target ? `${target}×${ratio >= target ? '' : ', missed'}` : '';
    return [title, whole(ours.rate), `${whole(best.rate)} (${best.name})`, times(ratio), goal];
  });
  return table(['Workload', 'Ours, calls/s', 'Best other, calls/s', 'Ratio', 'Goal'], rows);
}

export function detailTable({ workload, subjects }) {
  const rows = subjects.map(({ name, rate, p50, p99, cpu, memory }) => [
    name,
    whole(rate),
    p50.toFixed(2),
    p99.toFixed(2),
    cpu.toFixed(1),
    whole(memory),
  ]);
  return `### ${workload.title}\n\n${table(['Client', 'Calls/s', 'p50, ms', 'p99, ms', 'CPU, µs/call', 'Peak memory, MiB'], rows)}`;
}

export function growthTable({ ring, getMany, value, heap }) {
  const pair = ([small, large]) => [
    `${small.toFixed(2)} ms, ${large.toFixed(2)} ms: ${times(large / small)}`,
    `at most 12×${large / small > 12 ? ', missed' : ''}`,
  ];
  return table(
    ['Cost', 'Measured', 'Goal'],
    [
      ['Building a ring of 1,000 servers', `${whole(ring)} ms`, 'under 1 s'],
      ['`getMany` of 10,000 and of 100,000 keys', ...pair(getMany)],
      ['Reading a value of 1 MB and of 10 MB', ...pair(value)],
      [
        'Heap after each million of 5 million calls on ever-new keys',
        `${heap.map((mib) => mib.toFixed(1)).join(', ')} MiB`,
        'flat',
      ],
    ],
  );
}

/** Bars of calls a second, scaled within each workload. */
export function chart(results) {
  const lines = [];
  let y = 0;
  for (const result of results) {
    const fastest = Math.max(...result.subjects.map(({ rate }) => rate));
    y += 30;
    lines.push(
      `<text x="12" y="${y}" font-weight="bold">${result.workload.title}: ${times(rank(result).ratio)}</text>`,
    );
    for (const [at, { name, rate }] of result.subjects.entries()) {
      const width = Math.round((440 * rate) / fastest);
      y += 19;
      lines.push(
        `<text x="200" y="${y}" text-anchor="end">${name}</text>`,
        `<rect x="208" y="${y - 12}" width="${width}" height="14" fill="${at === 0 ? '#1a73c9' : '#b4bcc4'}"/>`,
        `<text x="${214 + width}" y="${y}">${whole(rate)}/s</text>`,
      );
    }
  }
  const size = `width="740" height="${y + 20}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13">\n<rect ${size} fill="#fff"/>\n${lines.join('\n')}\n</svg>\n`;
}
