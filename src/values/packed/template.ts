// A packed value that is read once and copied many times. The template lists the value's parts in the order of the
// tree: a primitive as it is, and an object as a step that makes it from the parts after it.
//
//     { id: 7, tags: ['a', 'b'] }      [ make { id, tags }, 7, make array, 2, 'a', 'b' ]
import { BYTE, EXTENSION } from './layout.js';
import { PackedReader, readArray } from './reader.js';
import type { Source } from './shape.js';

interface Step {
  make(source: Copier): unknown;
}

const ARRAY: Step = { make: (source) => readArray(source, source.next() as number) };
const SAME_DATE: Step = { make: (source) => source.dates[source.next() as number] };
const DATE: Step = {
  make(source) {
    const date = new Date(source.next() as number);
    source.dates.push(date);
    return date;
  },
};

/** Makes one copy of a template's value. */
export class Copier implements Source {
  readonly dates: Date[] = [];
  readonly #parts: readonly unknown[];
  #at = 0;

  constructor(parts: readonly unknown[]) {
    this.#parts = parts;
  }

  next(): unknown {
    const part = this.#parts[this.#at++];
    return typeof part === 'object' && part !== null ? (part as Step).make(this) : part;
  }
}

/** Makes the template of a payload that is known to be sound. */
export class TemplateReader extends PackedReader {
  readTemplate(): unknown[] {
    const { payload } = this;
    const parts: unknown[] = [];
    while (this.at < payload.length) {
      const byte = payload[this.at]!;
      const type = byte === BYTE.extension ? payload[this.at + 1]! : EXTENSION.undefined;
      if (type === EXTENSION.buffer) {
        parts.push(stepOfBytes(this.next() as Buffer));
      } else if (type > EXTENSION.text) {
        this.at += 3;
        if (type === EXTENSION.instance) this.#addInstance(parts);
        else parts.push(type === EXTENSION.date ? DATE : SAME_DATE);
      } else if (byte >= BYTE.object && byte < BYTE.shortArray) {
        parts.push(this.shapeOf(payload[this.at++]).plain);
      } else if ((byte >= BYTE.shortArray && byte < BYTE.null) || byte === BYTE.array16 || byte === BYTE.array32) {
        parts.push(ARRAY, this.lengthOfArray(payload[this.at++]!));
      } else {
        parts.push(this.next());
      }
    }
    // A grown array has spare room, which the memory tier would hold without counting it.
    return parts.slice();
  }

  #addInstance(parts: unknown[]): void {
    const { prototype, finish } = this.revivalOfInstance();
    if (finish) parts.push(stepOfFinish(finish));
    if (prototype) parts.push(this.shapeOf(this.payload[this.at++]).makerFor(prototype));
  }
}

function stepOfFinish(finish: (state: unknown) => unknown): Step {
  return { make: (source) => finish(source.next()) };
}

/** The step has bytes of its own, because a view would keep alive the whole reply that they came in. */
function stepOfBytes(view: Buffer): Step {
  const bytes = new Uint8Array(view);
  return { make: () => Buffer.from(bytes) };
}
