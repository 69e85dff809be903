export function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export const whole = (number) => Math.round(number).toLocaleString('en-US');
export const times = (ratio) => `${ratio.toFixed(2)}×`;

/** A subject's figures: the medians of its rounds, and the most memory that it ever had. */
export function summarize(name, samples) {
  const [rate, p50, p99, cpu] = ['rate', 'p50', 'p99', 'cpu'].map((figure) =>
    median(samples.map((sample) => sample[figure])),
  );
  const [rates, cpuTimes] = ['rate', 'cpu'].map((figure) => samples.map((sample) => sample[figure]));
  return { name, rate, p50, p99, cpu, memory: samples.at(-1).memory, rates, cpuTimes };
}

/** Sorts a result's subjects into ours, the peers from the best down, and the ceiling. `--subjects` can leave any out. */
export function rank({ workload, subjects }) {
  const ours = subjects.filter(({ name }) => workload.ours.includes(name));
  const ceiling = subjects.find(({ name }) => name === workload.ceiling);
  const peers = subjects.filter((subject) => !ours.includes(subject) && subject !== ceiling);
  return { ours, peers: peers.sort((a, b) => b.rate - a.rate), ceiling };
}
