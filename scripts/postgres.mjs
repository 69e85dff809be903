/** A command that prints where Postgres's `initdb` is, or fails. Debian keeps it off the PATH. */
export const FIND_INITDB = ['sh', '-c', 'command -v initdb || ls /usr/lib/postgresql/*/bin/initdb'];
