// The shop only hands this module to `watchPostgres`, so it does without @types/pg.
declare module 'pg';
