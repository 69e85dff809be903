export const LOOPBACK = '127.0.0.1';

/** A server that is listening. */
export interface Running {
  port: number;
  /** Absent for a server inside this process. */
  pid?: number;
  /** Resolves with the cause when its process has ended. Absent for a server inside this process. */
  ended?: Promise<string>;
  /** Ends it at once, with its sockets and its data, as a crash would. */
  stop(): Promise<void>;
}

/** Starts a server on loopback. Port 0 is any free one. */
export type Launch = (port: number) => Promise<Running>;
