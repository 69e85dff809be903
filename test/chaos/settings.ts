// Times are in milliseconds.

export const PROCESSES = 4;
export const LIST_LENGTH = { least: 3, most: 5 };
/** Even the longest list leaves two, so that one of its servers can be replaced twice. */
export const SERVERS = LIST_LENGTH.most + 2;
/** How far ahead the clock of each new process is, in turn. */
export const SKEWS = [0, 3000, 0, -5000, 0, 0, 40];

export const TIMEOUT = 80;
export const LOAD_TIMEOUT = 150;
export const MAX_AGE = 200;
export const WARM_FOR = 900;

/** The manual's bound: a process that keeps its connection sees a missed change within this time. */
export const JOURNAL_BOUND = 2000;
/** The manual's 2 s, in which a process learns that others left its list and came back, and a second for them to say so. */
export const RETURN_BOUND = 3000;
/** A process that takes up a list waits this long for the servers' record of lists, and as long to add to it. */
export const RECORD_BOUND = 1000;
/** A writer that has reached some server for this long has had the time to retry a hand-over. */
export const RETRY_BOUND = 1500;
/** A call may take several round trips, and wait out a load, on a busy machine. Beyond this it counts as a hang. */
export const LONGEST_CALL = 30_000;
