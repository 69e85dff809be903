// The other end of startPeer.
import { runInThisContext } from 'node:vm';
import { memcachedRing } from 'memcached-ring';

const store = memcachedRing(JSON.parse(process.argv[2]));

process.on('message', async ({ source, args }) => {
  try {
    process.send({ result: await runInThisContext(source)(store, ...args) });
  } catch (error) {
    process.send({ error: error.stack });
  }
});
process.on('disconnect', () => process.exit());
process.send('ready');
