// Splits SQL as Postgres does, in one pass, and keeps only what could tell a table.

/** Starts a name that cannot be a keyword: one in quotes, or the last part of one with dots. */
export const NAME_MARK = '"';
/** Any literal, parameter or operator. */
export const OTHER = '';
/** A name with Unicode escapes, which are not decoded. */
export const ESCAPED_NAME = '&';

const LONGEST_NAME = 63;
const TOKEN =
  /[ \t-\r]+|--[^\n\r]*|\/\*|[eE]?'|(?:[uU]&)?"|\$(?:[A-Za-z_\x80-\uffff][\w\x80-\uffff]*)?\$|([A-Za-z_\x80-\uffff][\w$\x80-\uffff]*)|\.?\d[\d.]*|./sy;
const COMMENT_MARK = /\/\*|\*\//g;
const QUOTE_OR_ESCAPE = /\\.|'/gs;

export function isName(token: string): boolean {
  return token[0] === NAME_MARK || /^[a-z_\x80-\uffff]/.test(token);
}

export function nameIn(token: string): string {
  return token[0] === NAME_MARK ? token.slice(1) : token;
}

/** Calls `take` with each word in lower case, each marked name, each of `(`, `)`, `,` and `;`, and `OTHER`. */
export function forEachToken(sql: string, take: (token: string) => void): void {
  // A token is held back until the next one shows that it is no schema or alias before a dot.
  let held: string | undefined;
  let isAfterDot = false;
  let isInEscapeString = false;
  for (let at = 0; at < sql.length; ) {
    TOKEN.lastIndex = at;
    const [text, word] = TOKEN.exec(sql)!;
    at += text.length;
    if (text === '/*') at = endOfComment(sql, at);
    if (text === '/*' || text.startsWith('--') || /^[ \t-\r]/.test(text)) continue;
    // A string that follows another one continues it.
    isInEscapeString = text.endsWith("'") && (text.length > 1 || isInEscapeString);
    let token = OTHER;
    if (word) {
      token = (isAfterDot ? NAME_MARK : '') + truncated(word.replace(/[A-Z]+/g, (capitals) => capitals.toLowerCase()));
    } else if (text.endsWith('"')) {
      const end = endOfQuotedName(sql, at);
      token = text.length > 1 ? ESCAPED_NAME : NAME_MARK + truncated(sql.slice(at, end - 1).replaceAll('""', '"'));
      at = end;
    } else if (isInEscapeString) {
      at = endOfEscapeString(sql, at);
    } else if (text === "'" || (text.length > 1 && text[0] === '$')) {
      at = after(sql, text, at);
    } else if ('(),;'.includes(text)) {
      token = text;
    }
    isAfterDot = text === '.';
    if (held !== undefined && !(isAfterDot && held !== ')')) take(held);
    held = isAfterDot ? undefined : token;
  }
  if (held !== undefined) take(held);
}

function after(sql: string, mark: string, from: number): number {
  const at = sql.indexOf(mark, from);
  return at < 0 ? sql.length : at + mark.length;
}

function endOfQuotedName(sql: string, from: number): number {
  let end = after(sql, '"', from);
  while (sql[end] === '"') end = after(sql, '"', end + 1);
  return end;
}

function endOfEscapeString(sql: string, from: number): number {
  QUOTE_OR_ESCAPE.lastIndex = from;
  for (let found = QUOTE_OR_ESCAPE.exec(sql); found; found = QUOTE_OR_ESCAPE.exec(sql)) {
    if (found[0] === "'") return QUOTE_OR_ESCAPE.lastIndex;
  }
  return sql.length;
}

/** Comments nest. */
function endOfComment(sql: string, from: number): number {
  COMMENT_MARK.lastIndex = from;
  for (let depth = 1; depth > 0; ) {
    const found = COMMENT_MARK.exec(sql);
    if (!found) return sql.length;
    depth += found[0] === '/*' ? 1 : -1;
  }
  return COMMENT_MARK.lastIndex;
}

/** Postgres cuts a name to its first 63 bytes, and ORMs do make longer ones. */
export function truncated(name: string): string {
  if (name.length <= LONGEST_NAME / 3 || Buffer.byteLength(name) <= LONGEST_NAME) return name;
  const bytes = Buffer.alloc(LONGEST_NAME);
  return bytes.toString('utf8', 0, bytes.write(name));
}
