import type { LookupFunction } from 'node:net';
import type { ConnectionOptions } from 'node:tls';

/** A login over the text protocol. */
export interface Credentials {
  username: string;
  password: string;
  /** `'memcached'`, the default, is the login of `memcached -Y`. MemCachier has one of its own. */
  scheme?: 'memcached' | 'memcachier';
}

/** How to talk to each server. `ClientOptions` explains the fields. */
export interface TransportSettings {
  poolSize: number;
  timeout: number;
  connectTimeout: number;
  maxPending: number;
  maxPendingBytes: number;
  maxItemSize: number;
  tls: ConnectionOptions | undefined;
  auth: Credentials | undefined;
  lookup: LookupFunction | undefined;
}
