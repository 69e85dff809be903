import { once } from 'node:events';
import { Agent, get } from 'node:http';
import { json } from 'node:stream/consumers';

/** The ids of each tenant's products. */
export const PRODUCTS = { north: [1, 2, 3], south: [4, 5] };

const PATHS = ['/products', ...[...PRODUCTS.north, ...PRODUCTS.south].map((id) => `/products/${id}`)];
const READERS_PER_TENANT = 2;

// With a timeout, the agent drops an idle connection before the server would, so that no request meets a closing one.
const agent = new Agent({ keepAlive: true, timeout: 60_000 });

/** A GET on a connection that stays open. `fetch` with a new connection costs more than the shop's own work. */
export async function ask(shop, tenant, path) {
  const [response] = await once(get(shop.url + path, { agent, headers: { 'x-tenant': tenant } }), 'response');
  return { status: response.statusCode, body: await json(response) };
}

/** Readers that ask the shop for everything without a pause, also for what is another tenant's, and judge each reply. */
export class Customers {
  complaints = [];
  replies = 0;
  #shops;
  #readers = [];
  #uncommitted = new Set();
  /** By id. Prices only rise in this test, so a lower one is an old one. */
  #lowestPrices = {};

  constructor(shops) {
    this.#enter(shops);
  }

  mustNeverSee(changes) {
    for (const { price } of changes) this.#uncommitted.add(price);
  }

  /** From now on, no request may get an older price than these. */
  mustSeeAtLeast(prices) {
    this.#lowestPrices = { ...this.#lowestPrices, ...prices };
  }

  async moveTo(shops) {
    await this.leave();
    this.#enter(shops);
  }

  async leave() {
    this.#shops = [];
    await Promise.all(this.#readers);
    // A closing shop would wait for these connections.
    agent.destroy();
  }

  #enter(shops) {
    this.#shops = shops;
    this.#readers = Object.keys(PRODUCTS).flatMap((tenant) =>
      Array.from({ length: READERS_PER_TENANT }, (_, reader) => this.#browse(tenant, reader)),
    );
  }

  async #browse(tenant, reader) {
    for (let turn = 0; this.#shops.length > 0; turn++) {
      const [shop, path] = [this.#shops[reader % this.#shops.length], PATHS[turn % PATHS.length]];
      const complain = (what) => this.complaints.push(`${tenant} asked for ${path}, and got ${what}`);
      await this.#read(shop, tenant, path, complain).catch(complain);
    }
  }

  async #read(shop, tenant, path, complain) {
    const lowestPrices = this.#lowestPrices;
    const { status, body } = await ask(shop, tenant, path);
    this.replies++;
    const isOwn = path === '/products' || PRODUCTS[tenant].some((id) => path === `/products/${id}`);
    if (status !== (isOwn ? 200 : 404)) complain(`the status ${status}`);
    for (const { id, price, tenant: owner } of status === 200 ? [body].flat() : []) {
      if (owner !== tenant) complain(`a product of ${owner}`);
      if (this.#uncommitted.has(price)) complain(`the uncommitted price ${price}`);
      else if (Number(price) < Number(lowestPrices[id] ?? 0)) complain(`${price} after ${lowestPrices[id]}`);
    }
  }
}
