// Loaded into a process of the shop ahead of the app, so that a test can run raw SQL there. The shop has no route for it.
import { createRequire } from 'node:module';

const pg = createRequire(new URL('../../examples/shop/', import.meta.url))('pg');
// One connection, so that a transaction can span several messages.
const client = new pg.Client({ connectionString: process.env.DATABASE_URL });
await client.connect();

process.on('message', (sql) =>
  client.query(sql).then(
    () => process.send({}),
    (error) => process.send({ error: error.message }),
  ),
);
process.once('disconnect', () => client.end());
