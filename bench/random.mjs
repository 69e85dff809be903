// Keys in an order that looks random, and is the same for every subject and every run.

/** Turns a call's number into a fraction from 0 up to 1. It is the last step of MurmurHash3. */
export function scatter(number) {
  let bits = Math.imul(number ^ (number >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
}

/** Makes a function from a call's number to a key below `keys`. The nth key comes 1/n times as often as the first. */
export function createZipf(keys) {
  let total = 0;
  const runningTotals = Array.from({ length: keys }, (_, key) => (total += 1 / (key + 1)));
  return (number) => {
    const drawn = scatter(number) * total;
    let [low, high] = [0, keys - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (drawn < runningTotals[middle]) high = middle;
      else low = middle + 1;
    }
    return low;
  };
}
