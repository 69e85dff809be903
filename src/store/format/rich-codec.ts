import { MemcachedError } from '../../base/errors.js';
import { builtInOf, classNameOf } from '../../base/kind.js';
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
      refuse: refuseInstance,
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
      Bytes: (range: [number, number]) => new Uint8Array(attachment(range)),
    });
  }
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

function refuseInstance(value: unknown): undefined {
  const name = isObject(value) ? classNameOf(value) : undefined;
  if (name === undefined || (name === builtInOf(value as object) && RESTORED.test(name))) return undefined;
  throw new MemcachedError(
    'CODEC',
    `An instance of ${name} cannot be cached, because it would come back as a plain object. ` +
      `List the class in memcachedRing({ classes: [${name}] }), or cache plain data.`,
  );
}
