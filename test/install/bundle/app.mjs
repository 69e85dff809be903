// An app that runs only as one minified file, far from any node_modules: node BUNDLE WORD NAMESPACE
import assert from 'node:assert';
import { memcachedRing } from 'memcached-ring';

class Word {
  constructor(text) {
    this.text = text;
    this.at = new Date(5);
  }
}

async function main([text, namespace]) {
  const store = memcachedRing({ namespace, timeout: '30s' });
  const load = () => new Word(text);
  // The first load shows this process which class the loader gives, so that it can read the other's instances.
  const own = await store.getOrSet(`own:${text}`, load);
  assert.deepStrictEqual(await store.get(`own:${text}`), own);

  const word = await store.getOrSet('word', load);
  assert(word instanceof Word);
  assert.deepStrictEqual(word.at, new Date(5));

  const [row] = await store.getOrSet('rows', () => [{ text, at: new Date(5) }]);
  assert.deepStrictEqual(row.at, new Date(5));

  console.log([word.text, row.text].join());
  await store.close();
}

main(process.argv.slice(2));
