export { type WatchPostgresOptions, watchPostgres } from './watch.js';
