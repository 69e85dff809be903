// Prints what the cache gives for its word in a namespace that it shares: node main.js WORD NAMESPACE FORM
import { deepStrictEqual } from 'node:assert';
import { offer } from './app.js';

async function main([word, namespace, form]: string[]) {
  // In a namespace of its own, this process both writes and reads, whether it runs first or second.
  await offer(word, form, `${namespace}-${word}`);
  deepStrictEqual(await offer('later', form, `${namespace}-${word}`), [word, word]);
  console.log((await offer(word, form, namespace)).join());
}

main(process.argv.slice(2));
