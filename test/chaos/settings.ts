// Times are in milliseconds.

export const PROCESSES = 4;
/** The list has 3 to this many servers. */
export const SERVERS = 5;

export const TIMEOUT = 80;
export const LOAD_TIMEOUT = 150;
export const MAX_AGE = 200;
export const WARM_FOR = 900;

/** The manual's bound: a process that keeps its connection sees a missed change within this time. */
export const JOURNAL_BOUND = 2000;
/** A writer that has reached some server for this long has had the time to retry a hand-over. */
export const RETRY_BOUND = 1500;
/** A call may take several round trips, and wait out a load, on a busy machine. Beyond this it counts as a hang. */
export const LONGEST_CALL = 30_000;
