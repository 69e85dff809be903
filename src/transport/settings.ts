import type { LookupFunction } from 'node:net';
import type { ConnectionOptions } from 'node:tls';

/** The login for a server that runs with `-Y`. */
export interface Credentials {
  username: string;
  password: string;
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
