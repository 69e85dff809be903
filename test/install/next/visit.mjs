// Serves the production build on loopback, and prints what each route answers, twice.
import { once } from 'node:events';
import { createServer } from 'node:http';
import next from 'next';

const app = next({ dev: false });
await app.prepare();
const server = createServer(app.getRequestHandler()).listen(0, '127.0.0.1');
await once(server, 'listening');
const answers = [];
for (const route of ['users', 'products', 'users', 'products']) {
  answers.push(await (await fetch(`http://127.0.0.1:${server.address().port}/${route}`)).json());
}
console.log(JSON.stringify(answers));
process.exit();
