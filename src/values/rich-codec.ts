import { MemcachedError } from '../base/errors.js';
import { builtInOf, classNameOf } from '../base/kind.js';
import { isOpaque } from './classes.js';
import { parse, stringify } from './devalue.js';

type Converters = Record<string, (value: never) => unknown>;

/** The built-in types that devalue restores. */
const RESTORED =
  /^(?:Array|Date|Map|Set|RegExp|URL|URLSearchParams|ArrayBuffer|DataView|Number|String|Boolean|BigInt|\w+\d+(?:Clamped)?Array)$/;
const LENGTH_BYTES = 4;

/**
 * What JSON cannot hold, through devalue. Buffers follow the text as they are, not in base64.
 *
 *     [ length of text ][ devalue's text ][ the bytes of each Buffer ]
 */
export class RichCodec {
  readonly #reducers: Converters = {};
  readonly #revivers: Converters = {};

  constructor(classes: ReadonlyMap<object, string>) {
    for (const [prototype, name] of classes) {
      const type = `class:${encodeURIComponent(name)}`;
      this.#reducers[type] = (value: unknown) =>
        isObject(value) && Object.getPrototypeOf(value) === prototype && { ...value };
      // The prototype comes after the fields, so that no setter or constructor runs.
      this.#revivers[type] = (fields: object) => Object.setPrototypeOf(fields, prototype);
    }
  }

  encode(value: unknown): Buffer {
    const attachments: Uint8Array[] = [];
    let attached = 0;
    const attach = (className: string) => (bytes: unknown) => {
      if (!ArrayBuffer.isView(bytes) || classNameOf(bytes) !== className) return undefined;
      attachments.push(bytes as Uint8Array);
      attached += bytes.byteLength;
      return [attached - bytes.byteLength, attached];
    };
    const reducers = {
      ...this.#reducers,
      Buffer: attach('Buffer'),
      Bytes: attach('Uint8Array'),
      Part: copyOfPart,
      refuse,
    };
    const text = Buffer.from(stringify(value, reducers));
    const length = Buffer.allocUnsafe(LENGTH_BYTES);
    length.writeUInt32LE(text.length);
    return Buffer.concat([length, text, ...attachments]);
  }

  decode(payload: Buffer): unknown {
    const textEnd = LENGTH_BYTES + payload.readUInt32LE(0);
    const attachment = ([start, end]: [number, number]): Buffer => payload.subarray(textEnd).subarray(start, end);
    return parse(payload.toString('utf8', LENGTH_BYTES, textEnd), {
      ...this.#revivers,
      Buffer: attachment,
      Part: (view: ArrayBufferView) => view,
      Bytes: (range: [number, number]) => new Uint8Array(attachment(range)),
    });
  }
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

/** devalue stores the whole buffer under a view, whose other bytes may be anybody's. */
function copyOfPart(view: unknown): ArrayBufferView | undefined {
  if (!ArrayBuffer.isView(view) || view.byteLength === view.buffer.byteLength || !isRestored(view)) return undefined;
  const View = view.constructor as new (buffer: ArrayBufferLike) => ArrayBufferView;
  return new View(view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength));
}

function isRestored(value: object): boolean {
  const name = builtInOf(value);
  return name === classNameOf(value) && RESTORED.test(name);
}

/** Throws for what would not come back as it is. */
function refuse(value: unknown): undefined {
  if (!isObject(value)) return undefined;
  const name = classNameOf(value);
  if (name === undefined) return undefined;
  if (!isRestored(value)) {
    const wayOut = isOpaque(Object.getPrototypeOf(value))
      ? 'Give a codec that handles it'
      : `List the class in memcachedRing({ classes: [${name}] })`;
    throw new MemcachedError(
      'CODEC',
      `An instance of ${name} cannot be cached, because it would come back as a plain object. ${wayOut}, or cache plain data.`,
    );
  }
  // Indices come first. Listing those of a typed array would cost more than storing it.
  const field = ArrayBuffer.isView(value) ? undefined : Object.keys(value).at(-1);
  if (field === undefined || /^\d+$/.test(field)) return undefined;
  throw new MemcachedError(
    'CODEC',
    `An instance of ${name} with fields of its own cannot be cached, because they would be lost. ` +
      'Put it and those fields in a plain object.',
  );
}
