import { once } from 'node:events';
import { expect } from 'vitest';
import { PRODUCTS } from './shop-customers.js';

/** The environment of a shop that takes raw SQL. */
export const WITH_SQL = { NODE_OPTIONS: `--import=${new URL('shop-sql.mjs', import.meta.url)}` };

/** No method names the table `author`, so deleting an author can evict only by way of the cascade to `review`. */
export const AUTHORS = `
  CREATE TABLE author (email text PRIMARY KEY);
  INSERT INTO author SELECT "authorEmail" FROM review;
  ALTER TABLE review ADD FOREIGN KEY ("authorEmail") REFERENCES author ON DELETE CASCADE`;

async function sql(shop, ...statements) {
  for (const statement of statements) {
    shop.child.send(statement);
    expect((await once(shop.child, 'message'))[0], statement).toEqual({});
  }
}

/** What the writes of one turn work with. Prices rise with the turn. */
export function drawTurn(random, turn) {
  const tenant = random.pick(Object.keys(PRODUCTS));
  const first = random.pick(PRODUCTS[tenant]);
  const ids = [first, random.pick(PRODUCTS[tenant].filter((id) => id !== first))];
  const price = `${100 + turn}.00`;
  return { turn, tenant, ids, id: first, price, changes: ids.map((id) => ({ id, price })) };
}

/** The shop refuses this price, which is below every cost, after it has written it and read it back. */
export const TOO_LOW = '0.50';

const setPrice = ({ id, price }) => `UPDATE product SET price = ${price} WHERE id = ${id}`;
const renameCategory = ({ id, turn }) =>
  `UPDATE category SET name = 'kind ${turn}' FROM product WHERE product.id = ${id} AND category.id = "categoryId"`;

/**
 * Each kind of write, with the tables that it leaves changed. Its `run` gets a process, a turn and `check`, which it may
 * call while its transaction is open. That of `update` returns the shop's reply.
 */
export const WRITES = {
  update: {
    tables: ['product'],
    async run(shop, { tenant, id, price }) {
      const response = await shop.patch(tenant, `/products/${id}`, { price });
      return { status: response.status, body: await response.json() };
    },
  },
  refusedUpdate: {
    tables: [],
    async run(shop, { tenant, id }) {
      expect((await shop.patch(tenant, `/products/${id}`, { price: TOO_LOW })).status).toBe(422);
    },
  },
  reprice: {
    tables: ['product'],
    async run(shop, { tenant, changes }) {
      expect((await shop.patch(tenant, '/products', { changes })).status).toBe(204);
    },
  },
  refusedReprice: {
    tables: [],
    async run(shop, { tenant, changes: [first, second] }) {
      const changes = [first, { ...second, price: TOO_LOW }];
      expect((await shop.patch(tenant, '/products', { changes })).status).toBe(422);
    },
  },
  rawPrice: { tables: ['product'], run: (shop, turn) => sql(shop, setPrice(turn)) },
  rawCategory: { tables: ['category'], run: (shop, turn) => sql(shop, renameCategory(turn)) },
  rawReviews: {
    tables: ['review'],
    run: (shop, { turn }) =>
      sql(
        shop,
        `WITH added AS (INSERT INTO author VALUES ('${turn}@example.com') RETURNING email)
         INSERT INTO review (stars, "authorEmail", "productId") SELECT 4, email, id FROM added, product`,
      ),
  },
  rawCascade: {
    tables: ['review'],
    run: (shop) => sql(shop, 'DELETE FROM author WHERE email = (SELECT min(email) FROM author)'),
  },
  rawCommit: {
    tables: ['product', 'category'],
    async run(shop, turn, check) {
      await sql(shop, 'BEGIN', setPrice(turn), renameCategory(turn));
      await check().finally(() => sql(shop, 'COMMIT'));
    },
  },
  rawRollback: {
    tables: [],
    async run(shop, turn, check) {
      await sql(shop, 'BEGIN', setPrice(turn), 'DELETE FROM author');
      await check().finally(() => sql(shop, 'ROLLBACK'));
    },
  },
};
