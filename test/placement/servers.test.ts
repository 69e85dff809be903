import { expect, test } from 'vitest';
import { parseServers } from '../../src/placement/servers.js';

test.each([
  ['cache', { host: 'cache', port: 11211, weight: 1, name: 'cache:11211' }],
  ['1cache.example:5', { host: '1cache.example', port: 5 }],
  ['cache:5:3', { port: 5, weight: 3 }],
  ['[::1]:5:2', { host: '::1', port: 5, weight: 2, name: '[::1]:5' }],
  ['::1', { host: '::1', port: 11211 }],
  ['memcached://cache:5/', { host: 'cache', port: 5 }],
  ['/run/memcached.sock', { host: '/run/memcached.sock', port: 0 }],
  [
    { host: 'cache', name: 'first' },
    { port: 11211, name: 'first' },
  ],
])('%o is a server', (input, server) => {
  expect(parseServers([input])).toMatchObject([server]);
});

test('commas, semicolons, spaces and line ends separate, and blanks are skipped', () => {
  expect(parseServers('\uFEFF a,, b;c\r\nd\te ,').map(({ host }) => host)).toEqual([...'abcde']);
});

test.each([
  [' , ', /is empty/],
  ['a,a:11211', /twice/],
  ['a:0', /port must be/],
  ['a:65536', /port must be/],
  ['a:1:0', /weight must be/],
  ['cache-a 11211', /'cache-a:11211'/],
  [['cache-a', '11211'], /port with no host/],
  ['a:b', /is not a server/],
  ['redis://a', /is not a server/],
  [[{ host: 'a', prot: 1 }], /no option "prot"/],
  [5, /a string or an array/],
])('%o is refused', (input, message) => {
  expect(() => parseServers(input)).toThrow(message);
});

test.each([
  ['memcached://app:secret@cache'],
  ['memcached://app:secret,tail@a:11211'],
  ['b, app:secret tail;more@a'],
  ['app:secret,/tail@a'],
  ['app:9999999,tail@a'],
  [['memcached://app:secret', 'tail@a']],
  [[{ host: 'app:secret@a' }]],
])('the credentials in %j are refused without being quoted', (input) => {
  expect(() => parseServers(input)).toThrow(/^A server address holds credentials\. Give them as auth:[^.]*\.$/);
});

test.each(['memcached://a:11211?password=secret', 'a:11211:app:secret', 'a/secret', 'a:11211,password=secret'])(
  'what follows the host and port of %j is not quoted',
  (input) => expect(() => parseServers(input)).toThrow(/^(?!.*secret).*is not a server/),
);

test('a socket path may hold an @', () => {
  expect(parseServers('a:1, /run/memcached@1.sock')).toMatchObject([{ host: 'a' }, { host: '/run/memcached@1.sock' }]);
});
