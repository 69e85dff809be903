// Ways for a link to watch or alter its traffic. They know the wire and the keys in docs/format.md, and nothing of the
// source. Each makes, for one direction of one socket, a function from the text that comes to the text that goes on.

const STORAGE = /^(?:set|add|replace|append|prepend|cas) \S+ \d+ -?\d+ (\d+)/;

/** Passes on what `alter({ verb, key, rest, value })` gives for each command, or else the command itself. */
export const onCommands = (alter) => (isReply) => {
  if (isReply) return (text) => text;
  let unread = '';
  return (text) => {
    let passed = '';
    unread += text;
    for (let end = unread.indexOf('\r\n'); end >= 0; end = unread.indexOf('\r\n')) {
      const line = unread.slice(0, end);
      const storage = STORAGE.exec(line);
      const length = end + 2 + (storage ? Number(storage[1]) + 2 : 0);
      if (unread.length < length) break;
      const [verb, key = '', ...rest] = line.split(' ');
      const altered = alter({ verb, key, rest, value: storage ? unread.slice(end + 2, length - 2) : undefined });
      passed += altered ? spell(altered) : unread.slice(0, length);
      unread = unread.slice(length);
    }
    return passed;
  };
};

/** Passes on what `alter` makes of each piece of the replies. */
export const onReplies = (alter) => (isReply) => (isReply ? alter : (text) => text);

/** The writes of these keys are confirmed, and go nowhere. */
export const losingWrites = (keys) =>
  onCommands(({ key, value }) => value !== undefined && keys.test(key) && NOTHING_STORED);

/** A server answers these two as it would the command that they stand in for. */
export const NOTHING_STORED = { verb: 'set', key: 'nowhere', rest: [0, 0, 0], value: '' };
export const NOTHING_DELETED = { verb: 'delete', key: 'nothing', rest: [] };

function spell({ verb, key, rest, value }) {
  return `${[verb, key, ...rest].join(' ')}\r\n${value === undefined ? '' : `${value}\r\n`}`;
}
