// builds.test.ts compiles this. It prints what became of each kind of instance, as a result and as an argument.
import { ObjectId } from 'bson';
import { Cacheable, memcachedRing } from 'memcached-ring';

const amountCache = new WeakMap();
const secrets = new WeakMap();
const keep = (owner, secret) => secrets.set(owner, secret);
const secretOf = (owner) => secrets.get(owner) || 0;
const fill = (target, fields) => Object.keys(fields).map((name) => Reflect.set(target, name, fields[name]));
const centsOf = (source) => source.cents;

class Price {
  colour = '#fff';
  constructor(cents) {
    this.cents = cents;
  }
  times(factor) {
    return this.cents * factor;
  }
}
class Discount extends Price {
  note;
  times(factor) {
    return centsOf(this) * factor;
  }
}
class Row {
  constructor(fields) {
    fill(this, fields);
  }
  times(factor) {
    return centsOf(this) * factor;
  }
}
class Money {
  #cents;
  constructor(cents) {
    this.#cents = cents;
  }
  times(factor) {
    return this.#cents * factor;
  }
}
class Taxed extends Price {
  #net = 0;
  constructor(cents) {
    super(0);
    this.#net = cents;
  }
  times(factor) {
    return this.#net * factor;
  }
}
class Rounded extends Price {
  #round(cents) {
    return Math.round(cents + this.colour.length - 4);
  }
  times(factor) {
    return this.#round(this.cents) * factor;
  }
}
class Amount {
  constructor(cents) {
    amountCache.set(this, cents);
  }
  times(factor) {
    return amountCache.get(this) * factor;
  }
}
class Context {
  get cents() {
    return secretOf(this);
  }
  times(factor) {
    return this.cents * factor;
  }
}
class Status {
  static PAID = new Status('paid');
  constructor(name) {
    this.name = name;
  }
}
class Id {
  value = 1;
}
class UserId extends Id {}
class OrderId extends Id {}

const KINDS = {
  publicFields: (cents) => new Price(cents),
  subclass: (cents) => new Discount(cents),
  filledByHelper: (cents) => new Row({ cents }),
  objectId: (cents) => ObjectId.createFromTime(cents),
  privateField: (cents) => new Money(cents),
  privateFieldOfSubclass: (cents) => new Taxed(cents),
  privateMethod: (cents) => new Rounded(cents),
  mapNamedCache: (cents) => new Amount(cents),
  getterBehindHelper(cents) {
    const context = new Context();
    if (cents > 0) keep(context, cents);
    return context;
  },
};

const centsIn = (value) => (value.times ? value.times(1) : value.getTimestamp() / 1000);

/** Runs `call` for 0 cents, then for 100, 999 and 100 again. */
async function outcomeOf(call, loads) {
  await call(0);
  const before = loads();
  const answers = [await call(100), await call(999), await call(100)];
  if (String(answers) !== '100,999,100') return `broken: ${answers}`;
  return loads() - before === 2 ? 'hit' : 'uncached';
}

async function main() {
  const options = { namespace: process.argv[2], timeout: '10s', ttl: '1m' };
  const [store, other] = [memcachedRing(options), memcachedRing(options)];
  const report = {};
  for (const [name, make] of Object.entries(KINDS)) {
    let loads = 0;
    const counted = (value) => ++loads && value;
    const get = async (cents) => centsIn(await store.getOrSet(`${name}:${cents}`, () => counted(make(cents))));
    const service = new (class Service {})();
    const method = { value: async (argument) => counted(centsIn(argument)) };
    const find = Cacheable({ store, name })(Object.getPrototypeOf(service), 'find', method).value;
    const asResult = await outcomeOf(get, () => loads);
    report[name] = `${asResult}, ${await outcomeOf(
      (cents) => find.call(service, make(cents)),
      () => loads,
    )}`;
  }
  await store.set('status', [Status.PAID]);
  report.isConstantItself = (await store.get('status'))[0] === Status.PAID;
  // Each store stands for a process that has met only one of the two classes.
  await store.getOrSet('order', () => new OrderId());
  await other.getOrSet('user', () => new UserId());
  report.isOrderId = (await other.getOrSet('order', () => new OrderId())) instanceof OrderId;
  console.log(JSON.stringify(report));
  await Promise.all([store.close(), other.close()]);
}

main();
