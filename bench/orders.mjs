// The values that the cache layer is measured with.
const NAMES = ['Ada Moreau', 'Bruno Okafor', 'Chen Lindqvist', 'Dara Whitfield', 'Emil Santoro'];
const CITIES = ['Lisbon', 'Rotterdam', 'Leeds', 'Turin', 'Gdansk', 'Lyon', 'Graz'];
const PRODUCTS = ['Desk lamp', 'Steel kettle', 'Wool blanket', 'Notebook, ruled', 'Coffee grinder', 'Oak shelf', 'Mug'];
const STATUSES = ['paid', 'packed', 'shipped', 'delivered'];
const MINUTE = 60_000;

const pick = (list, number) => list[number % list.length];

/** About 800 bytes of JSON: a few scalars, a customer, six line items and three timestamps. */
function createOrder(id, hasDates) {
  const timestamp = (minutes) => new Date(Date.UTC(2025, 0, 1) + id * 61_237 + minutes * MINUTE);
  const items = Array.from({ length: 6 }, (_, line) => ({
    sku: `SKU-${10_000 + ((id * 31 + line * 977) % 90_000)}`,
    name: pick(PRODUCTS, id + line),
    quantity: 1 + ((id + line) % 4),
    price: (499 + ((id * 13 + line * 701) % 9000)) / 100,
  }));
  const times = { createdAt: timestamp(0), paidAt: timestamp(3), updatedAt: timestamp(95) };
  const order = {
    id,
    number: `ORD-2025-${100_000 + id}`,
    status: pick(STATUSES, id),
    currency: 'EUR',
    total: Math.round(items.reduce((sum, { quantity, price }) => sum + quantity * price * 100, 0)) / 100,
    isGift: id % 9 === 0,
    customer: {
      id: 50_000 + id,
      name: pick(NAMES, id),
      email: `customer-${id}@shop.example`,
      address: { street: `${1 + (id % 200)} Harbour Road`, city: pick(CITIES, id) },
    },
    items,
    ...times,
  };
  // Through JSON, so that its strings are flat, as those from a database driver are.
  return Object.assign(JSON.parse(JSON.stringify(order)), hasDates && times);
}

class Customer {}
class Line {}
class Order {}
export const ENTITY_CLASSES = [Order, Customer, Line];

/** The same order as an ORM would give it, with a class each for the order, its customer and its lines. */
function toEntity(order) {
  return Object.assign(new Order(), order, {
    customer: Object.assign(new Customer(), order.customer),
    items: order.items.map((item) => Object.assign(new Line(), item)),
  });
}

/** Stands for a database that answers at once, and counts how often it is asked. */
export function createOrigin({ keys, hasDates, hasClasses, listLength }) {
  const createRow = (id) => (hasClasses ? toEntity(createOrder(id, hasDates)) : createOrder(id, hasDates));
  const createList = (at) => Array.from({ length: listLength }, (_, row) => createRow(at * listLength + row));
  const values = Array.from({ length: keys }, (_, at) => (listLength ? createList(at) : createRow(at)));
  const origin = {
    loads: 0,
    expected: (id) => values[id % keys],
    async load(id) {
      origin.loads++;
      return values[id % keys];
    },
  };
  return origin;
}

/** Compares a few fields from each part of an order. Comparing all of it would cost more than some hits do. */
export function isSameOrder(found, expected) {
  return (
    found.id === expected.id &&
    found.customer.id === expected.customer.id &&
    found.items[5].price === expected.items[5].price &&
    found.updatedAt !== undefined
  );
}

export function isSameList(found, expected) {
  return found.length === expected.length && isSameOrder(found.at(-1), expected.at(-1));
}
